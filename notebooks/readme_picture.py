"""Redraw the README's picture, docs/nowcast.png: python notebooks/readme_picture.py"""

import io

from execute import FOLDER, palette_png

import bayes_stcar
from bayes_stcar import datasets, plot


def main() -> None:
    scans = datasets.finnish_event(bbox=(-280, -3120, 200, -2640), bbox_units="km")
    nowcast = bayes_stcar.fit(scans[:12], seed=1).forecast(steps=12, members=24)
    # The margin that is cut off holds the air that drifts into view within the hour.
    view = nowcast.sel(x=slice(-215e3, 135e3), y=slice(-2660e3, -3010e3))
    picture = io.BytesIO()
    plot.overview(view, scans, threshold=25, lead_minutes=[15, 60]).savefig(picture, format="png", dpi=110)
    (FOLDER.parent / "docs" / "nowcast.png").write_bytes(palette_png(picture.getvalue()))


if __name__ == "__main__":
    main()
