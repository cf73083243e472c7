"""Marks of no data and no echo, in types that hold them and in types that do not."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.packing import Packing

MISSING, DRY = np.nan, -np.inf


def unpacked(packing, stored, is_dbz=True, **options):
    return packing.suited(stored, is_dbz, Hints.checked(options))[0].unpack(stored)


@pytest.mark.parametrize(
    ("dtype", "mark", "stored"),
    [
        ("u1", -1, 255),
        ("u1", 65535, 255),
        ("u1", 999, 255),
        ("u1", -9999, 241),
        (">u2", -9999, 55537),
        ("i1", 255, -1),
        ("i1", -9999, -128),
        ("i2", 65535, -1),
        ("i2", -999.9, -999),
        ("i2", -3.4e38, -32768),
        ("f4", 99.9, 99.9),
        ("f4", 1.7976931348623157e308, np.finfo("f4").max),
        ("f4", 1.7976931348623157e308, np.inf),
        ("f4", 3.40282e38, np.finfo("f4").max),
        ("f8", float(np.float32(99.9)), 99.9),
        ("f8", 99.9, np.float32(99.9)),
    ],
)
def test_a_mark_is_found_as_its_type_stores_it(dtype, mark, stored):
    numbers = np.array([0, 25, 100, stored], dtype)
    assert_array_equal(Packing(missing=(mark,)).unpack(numbers), [0, 25, 100, MISSING])
    assert_array_equal(Packing(dry=(mark,)).unpack(numbers), [0, 25, 100, DRY])


@pytest.mark.parametrize("mark", [-999, -32768, np.nan, -np.inf])
def test_a_mark_far_outside_its_type_takes_no_ordinary_number(mark):
    assert_array_equal(Packing(missing=(mark,)).unpack(np.arange(256, dtype="u1")), np.arange(256))


def test_a_mark_given_as_a_value():
    assert_array_equal(Packing(0.5, -32, (95.5,)).unpack(np.uint8([95, 255])), [15.5, MISSING])


def test_a_mark_that_the_type_holds_prevails():
    assert_array_equal(Packing(missing=(-1,), dry=(255,)).unpack(np.uint8([255])), [DRY])


def test_255_in_signed_bytes_makes_them_unsigned_unless_values_need_the_sign():
    stored = np.uint8([100, 154, 255]).view("i1")
    assert_array_equal(unpacked(Packing(0.5, -32, (255,)), stored), [18, 45, MISSING])
    assert_array_equal(unpacked(Packing(), stored, gain=0.5, offset=-32, nodata=255), [18, 45, MISSING])
    assert_array_equal(unpacked(Packing(0.5, 0, (255,)), stored, is_dbz=False), [50, 77, MISSING])
    assert_array_equal(unpacked(Packing(missing=(255,)), np.int8([-5, 45, -1])), [-5, 45, MISSING])


def test_the_two_marks_of_mrms_differ():
    stored, both = np.float32([-99, -999, 30]), Packing(missing=(-999, -99))
    assert_array_equal(unpacked(both, stored), [DRY, MISSING, 30])
    assert_array_equal(unpacked(both, stored, nodata=-99), [MISSING, MISSING, 30])


@pytest.mark.parametrize("mark", [-9999, 77.7, np.nan])
def test_undetect_prevails_over_the_file(mark):
    stated = Packing(missing=(float(np.float32(mark)), 255), valid=(0, 60))
    assert_array_equal(unpacked(stated, np.float32([mark, 255, 30]), undetect=mark), [DRY, MISSING, 30])


def test_undetect_among_numbers_that_are_unpacked_already():
    assert_array_equal(unpacked(Packing(0.5, -32), np.float32([77, -5, 30.5]), undetect=77), [DRY, -5, 30.5])
