"""Redraw the README's pictures in docs/: python notebooks/readme_picture.py"""

import io

import shapely
from execute import FOLDER, palette_png

import bayes_stcar
from bayes_stcar import datasets, plot, products

CATCHMENTS = [
    products.Place("West", shapely.Polygon([(23.3, 61.9), (23.8, 61.9), (23.9, 62.2), (23.4, 62.2)])),
    products.Place("East", shapely.Polygon([(24.7, 62.5), (25.3, 62.4), (25.5, 62.8), (24.9, 62.9)])),
]


def main() -> None:
    scans = datasets.finnish_event(bbox=(-280, -3120, 200, -2640), bbox_units="km")
    nowcast = bayes_stcar.fit(scans[:12], seed=1).forecast(steps=12, members=24)
    # The margin that is cut off holds the air that drifts into view within the hour.
    view = nowcast.sel(x=slice(-215e3, 135e3), y=slice(-2660e3, -3010e3))
    totals = products.place_series(products.accumulation(nowcast), CATCHMENTS)
    print(products.exceedance_probability(totals, [1, 2, 3]).isel(time=-1).to_pandas())
    figures = {
        "nowcast.png": plot.overview(view, scans, threshold=25, lead_minutes=[15, 60], places=CATCHMENTS),
        "catchments.png": plot.fan_chart(totals),
    }
    for name, figure in figures.items():
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=110)
        (FOLDER.parent / "docs" / name).write_bytes(palette_png(picture.getvalue()))


if __name__ == "__main__":
    main()
