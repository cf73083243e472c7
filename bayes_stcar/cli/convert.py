"""Write radar input as one CF NetCDF or GeoTIFF file of reflectivity(time, y, x) in dBZ."""

import argparse
import itertools
import sys

import xarray as xr

from bayes_stcar.cli.inputs import add_input_options, plan_inputs
from bayes_stcar.cli.progress import shown_progress
from bayes_stcar.files.atomic import atomic_output, check_output
from bayes_stcar.files.endings import GEOTIFF, NETCDF, check_ending, is_geotiff
from bayes_stcar.formats.geotiff_writer import check_geotiff
from bayes_stcar.radar.geotiff_writer import write_scans_geotiff
from bayes_stcar.radar.netcdf_writer import write_scans


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_options(parser)
    parser.add_argument(
        "-o", "--output", required=True, metavar="SCANS.nc", help="NetCDF, or GeoTIFF if named *.tif"
    )
    parser.add_argument("--last", type=int, metavar="N", help="convert only the latest N scans")


def run(args: argparse.Namespace) -> None:
    check_output(args.output, args.inputs)
    check_ending(args.output, "a file of converted scans", NETCDF, GEOTIFF)
    request = plan_inputs(args, last=args.last)
    write = write_scans_geotiff if is_geotiff(args.output) else write_scans
    if is_geotiff(args.output):
        check_geotiff(args.output, xr.Dataset(coords=request.coordinates()), len(request.times))
    count, done = len(request.times), itertools.count(1)
    with atomic_output(args.output) as temporary, shown_progress(quiet=not sys.stderr.isatty()) as progress:
        write(request, temporary, lambda: progress("Converting", next(done), count))
    rows, columns = request.grid.shape
    print(f"Wrote {args.output}: {count} scan{'s' * (count > 1)} of {rows} x {columns} pixels")
