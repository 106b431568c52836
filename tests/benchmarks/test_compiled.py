"""Reads loops, kernels and bytes from a module that is small enough to count by hand."""

import numpy as np

from benchmarks.compiled import Module, Work, total
from benchmarks.cost_model import executed

MODULE = """
%test (p: f32[100]) -> pred[] {
  ROOT %flag = pred[] constant(true)
}

%patch (a: f32[100], b: f32[100]) -> f32[100] {
  %a = f32[100]{0} parameter(0)
  %b = f32[100]{0} parameter(1)
  %i = s32[] constant(3)
  %part = f32[5]{0} dynamic-slice(%b, %i), dynamic_slice_sizes={5}
  %twice = f32[5]{0} add(%part, %part)
  ROOT %patched = f32[100]{0} dynamic-update-slice(%a, %twice, %i)
}

%inner (p: f32[100]) -> f32[100] {
  %p = f32[100]{0} parameter(0)
  %copied = f32[100]{0} copy(%p)
  ROOT %new = f32[100]{0} fusion(%copied, %p), kind=kLoop, calls=%patch
}

%outer (p: f32[100]) -> f32[100] {
  %p = f32[100]{0} parameter(0)
  %fixed = f32[100]{0} while(%p), condition=%test, body=%inner, {"known_trip_count":{"n":"6"}}
  ROOT %open = f32[100]{0} while(%fixed), condition=%test, body=%inner, "counter0/counter1/while"
}

ENTRY %main (p: f32[100], m: f32[3,5], n: f32[5,7]) -> f32[100] {
  %p = f32[100]{0} parameter(0)
  %m = f32[3,5]{1,0} parameter(1)
  %n = f32[5,7]{1,0} parameter(2)
  %dot = (f32[3,7]{1,0}, s8[4096]{0}) custom-call(%m, %n), {"lhs_contracting_dimensions":["1"]}
  ROOT %loop = f32[100]{0} while(%p), condition=%test, body=%outer, "counter0/while"
}
"""
TRIP = Work(kernels=2, operations=5, bytes=4 * (200 + 5 + 5))


def test_only_loops_of_unknown_length_add_to_the_depth():
    loops = [(loop.depth, loop.trip) for loop in Module(MODULE).loops()]
    assert loops == [(1, Work()), (1, TRIP), (2, TRIP)]


def test_each_body_is_charged_as_often_as_it_runs():
    found = total(*executed(Module(MODULE), np.array([4, 10])))
    product = Work(kernels=1, operations=2 * 3 * 5 * 7, bytes=4 * (15 + 35 + 21))
    assert found == total((1, product), (4 * 6 + 10, TRIP), (5 + 14, Work(waits=1)))
