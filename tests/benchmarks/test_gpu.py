"""Reads loops and kernels from a module that is small enough to count by hand."""

from benchmarks.gpu import Shape, shape_of

MODULE = """
%test (p: s32[]) -> pred[] {
  ROOT %less = pred[] fusion(%p), kind=kLoop, calls=%fused
}

%inner (p: s32[]) -> s32[] {
  %a = s32[] fusion(%p), kind=kLoop, calls=%fused
  %b = f32[4]{0} custom-call(%a)
  ROOT %c = s32[] copy(%a)
}

%outer (p: s32[]) -> s32[] {
  %fixed = s32[] while(%p), condition=%test, body=%inner, backend_config={"known_trip_count":{}}
  ROOT %open = s32[] while(%fixed), condition=%test, body=%inner
}

ENTRY %main (p: s32[]) -> s32[] {
  %first = s32[] fusion(%p), kind=kLoop, calls=%fused
  ROOT %loop = s32[] while(%first), condition=%test, body=%outer
}
"""


def test_only_loops_of_unknown_length_are_open():
    assert shape_of(MODULE) == Shape(loops=2, depth=2, kernels=1, largest_body=4)
