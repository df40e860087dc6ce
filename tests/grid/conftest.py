import pytest

import tailprob as tp

TRIANGLE = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [ % a comment with ] and 'quotes
\t1 2 {load} 0 0 0 1 1 0 {kv} 1 1.1 0.9;
\t2 1 0 0 0 0 1 1 0 {kv} 1 1.1 0.9;
%\t9 1 0 0 0 0 1 1 0 0 1 1.1 0.9;
\t3 3 0 0 0 0 1 1 0 {kv} 1 1.1 0.9
{buses}];
mpc.gen = [
\t1 {pg} 0 Inf -Inf 1 100 1 140 0;
\t3 0 0 Inf -Inf 1 100 1 ...
\t\t500 -135;
];
mpc.branch = [
\t1 2 0 {others} 0 0 0 0 0 0 1 -360 360;
\t2 3 0 {others} 0 0 0 0 0 0 1 -360 360;
\t1 3 {r} {x} 0 {rate} 0 0 {tap} {shift} 1 -360 360;
{branches}];
mpc.bus_name = {{'a % b'; 'it''s }}'; 'Z\u00fcrich'}};
{tail}
"""
DEFAULTS = {"load": 0, "kv": 110, "pg": 100, "others": 0.1, "r": 0, "x": 0.1, "rate": 90, "tap": 0, "shift": 0}


@pytest.fixture
def triangle_text():
    return lambda **changes: TRIANGLE.format(**DEFAULTS | {"buses": "", "branches": "", "tail": ""} | changes)


@pytest.fixture
def triangle(write, triangle_text):
    """Three buses, the slack at 3, 100 MW injected at 1, and line 1-3 limited to 90 MW."""
    return lambda **changes: tp.grid.read_case(write("triangle.m", triangle_text(**changes)))
