"""Redraw the pictures in docs/: python notebooks/readme_picture.py"""

import io

import shapely
from execute import FOLDER, palette_png

import bayes_stcar
from bayes_stcar import datasets, plot, products

CATCHMENTS = [
    products.Place("West", shapely.Polygon([(23.3, 61.9), (23.8, 61.9), (23.9, 62.2), (23.4, 62.2)])),
    products.Place("East", shapely.Polygon([(24.7, 62.5), (25.3, 62.4), (25.5, 62.8), (24.9, 62.9)])),
]

TOWNS = {"Helsinki": (24.94, 60.17), "Turku": (22.27, 60.45), "Tampere": (23.76, 61.50)}


def main() -> None:
    scans = datasets.finnish_event(bbox=(-280, -3120, 200, -2640), bbox_units="km")
    nowcast = bayes_stcar.fit(scans[:12], seed=1).forecast(steps=12, members=24)
    # The margin that is cut off holds the air that drifts into view within the hour.
    view = nowcast.sel(x=slice(-215e3, 135e3), y=slice(-2660e3, -3010e3))
    totals = products.place_series(products.accumulation(nowcast), CATCHMENTS)
    print(products.exceedance_probability(totals, [1, 2, 3]).isel(time=-1).to_pandas())
    south = datasets.finnish_event(bbox=(21, 59.6, 26.4, 62.6), at="2016-09-28T15:30")
    maps = products.make_products(
        bayes_stcar.fit(south, seed=1).forecast(steps=12, members=24),
        products.Products(quantity="accumulation", mean=True, thresholds=(2,)),
    )
    towns = [products.Place(name, shapely.Point(point)) for name, point in TOWNS.items()]
    figures = {
        "totals.png": plot.maps(maps.assign_attrs(credit=south.attrs["credit"]), places=towns),
        "nowcast.png": plot.overview(view, scans, threshold=25, lead_minutes=[15, 60], places=CATCHMENTS),
        "catchments.png": plot.fan_chart(totals),
    }
    for name, figure in figures.items():
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=110)
        (FOLDER.parent / "docs" / name).write_bytes(palette_png(picture.getvalue()))


if __name__ == "__main__":
    main()
