"""Lowers a function for accelerators, which needs none to be present."""

import re

import jax

import jaxreg


def assert_lowers_for_accelerators(function, *arguments):
    """Asserts that it lowers for CUDA and TPU, never calls the host, and multiplies exactly."""
    with jaxreg.strategy("accelerator"):
        exported = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(*arguments)
    text = exported.mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert not {target for target in targets if "callback" in target}
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    for line in text.splitlines():
        if re.search(r"stablehlo\.(dot|convolution).*f32>", line):
            assert "HIGHEST" in line, f"a product at reduced precision: {_with_source(line, text)}"
    return exported


def _with_source(line, text):
    """The line, and the first place in the package that its location refers to."""
    locations = dict(re.findall(r"^(#loc\d*) = (.*)$", text, re.MULTILINE))
    pending = re.findall(r"#loc\d*", line)
    while pending:
        location = locations[pending.pop(0)]
        if re.search(r'jaxreg/.*\.py"', location):
            return f"{line.strip()} from {location}"
        pending[:0] = re.findall(r"#loc\d*", location)
    return line.strip()
