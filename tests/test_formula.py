import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpilr
from mpilr.case.formulas.expression import evaluate
from mpilr.case.formulas.parser import parse
from mpilr.case.formulas.separation import separate

X, Y = 0.3, 0.7


def value(text):
    return float(evaluate(parse(text, 2), [np.array(X), np.array(Y)]))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2*x^2", 2 * X**2),
        ("2^3^2", 512),
        ("2**-x*y", 2**-X * Y),
        ("1/2/x", 1 / 2 / X),
        ("1 - x - -y", 1 - X + Y),
        ("np.sin(X) + math.cos(numpy.pi*Y)", math.sin(X) + math.cos(math.pi * Y)),
        (
            "LN(x) + atan(y) + ArcTan(y) + atan2(y, x)",
            math.log(X) + 2 * math.atan(Y) + math.atan2(Y, X),
        ),
        ("1d-3 + 2.D+1 + .5e1 + 1_000", 1025.001),
        ("2×π − x² ÷ y⁻¹", 2 * math.pi - X**2 * Y),
        ("e^x", math.exp(X)),
        ("where(x < 0.5, 1, log(-1))", 1),
        ("(0.2 < x ≤ 0.3) + 2*(x > 0.2 & y > 0.8) + 4*(not x == y or y < 0)", 5),
        ("max(x, y, 0.5) + min(1,2) + abs(-x)", Y + 1 + X),
        ("x +\n\ty\u00a0", X + Y),
    ],
)
def test_formulas_as_people_type_them(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "cause", "character"),
    [
        ("1 + 2x", "write \\*", 6),
        ("2π", "write \\*", 2),
        ("(x)(y)", "write \\*", 4),
        ("0,5*x", "decimal comma", 2),
        ("sin(0,5*x)", "decimal comma", 6),
        ("max(x, 0,5)", "decimal comma", 9),
        ("sin x", "brackets", 1),
        ("sine(x)", "did you mean 'sin'", 1),
        ("x + z", "no coordinate 'z'", 5),
        ("x*(1 + y", "never closed", 3),
        ("2j", "complex", 2),
        ("x = 1", "==", 3),
        ("x +", "ends too early", 4),
        ("__import__('os').getcwd()", "unknown function", 1),
        ("x.real", "unexpected '.'", 2),
        ("(" * 100 + "x" + ")" * 100, "nested deeper", 66),
    ],
)
def test_messages_point_at_the_fault(text, cause, character):
    with pytest.raises(mpilr.InputError, match=f"{cause}.*at character {character}\n"):
        parse(text, 2)


def test_long_formulas_are_read_up_to_the_limit():
    assert value("+".join(["x*y"] * 4000)) == pytest.approx(4000 * X * Y)
    with pytest.raises(mpilr.InputError, match="limit of 20000 characters"):
        parse("+".join(["x*y"] * 6000), 2)


def test_a_comparison_does_not_hide_a_nan():
    assert math.isnan(value("where(sqrt(-x) < 1, 0, 1)"))


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("exp(-100*((x-0.5)^2 + y^2))/3", 1),
        ("2^(x - y)/(x*y)", 1),
        ("where(x < 0.5 and y > 0.1, x, 0)", 1),
        ("(x + y)^2 + 1", 5),
        ("cos(3*(x - y))", 2),
    ],
)
def test_separable_structure_is_found(text, count):
    products, rest = separate(parse(text, 2))
    assert (len(products), rest) == (count, None)


@pytest.mark.parametrize(
    ("text", "box", "function"),
    [
        (
            "exp(2000*x - 2000*y)",
            [[5, 5.001], [5, 5.001]],
            lambda x, y: np.exp(2000 * x - 2000 * y),
        ),
        ("(x - y)^6", [[1000, 1001]] * 2, lambda x, y: (x - y) ** 6),
        (
            "where(x > 0.5, y*log(x - 0.5), 1)",
            None,
            lambda x, y: np.where(x > 0.5, y * np.log(abs(x - 0.5)), 1),
        ),
        ("1/(1 + x*y) - 1/(1 + y*x)", None, lambda x, y: 0 * x * y),
    ],
    ids=["overflow", "cancellation", "unused branch", "zero"],
)
def test_separation_changes_no_value(text, box, function):
    solver = mpilr.PoissonSolver([20, 30], box=box)
    np.testing.assert_allclose(
        solver.sample(text).to_array(), function(*np.ix_(*solver.coordinates)), atol=1e-10
    )


def trees(children):
    """(the text, the same in NumPy)."""

    def binary(symbol, function):
        return st.tuples(children, children).map(
            lambda p: (
                f"({p[0][0]}){symbol}({p[1][0]})",
                lambda x, y: function(p[0][1](x, y), p[1][1](x, y)),
            )
        )

    def unary(pattern, function):
        return children.map(lambda c: (pattern.format(c[0]), lambda x, y: function(c[1](x, y))))

    return st.one_of(
        binary("+", np.add),
        binary("-", np.subtract),
        binary("*", np.multiply),
        unary("-({})^2", lambda a: -(a**2)),
        unary("exp(({})/8)", lambda a: np.exp(a / 8)),
        unary("cos({})", np.cos),
        children.map(
            lambda c: (
                f"where(x < 0.4 and y > 0.3, {c[0]}, y)",
                lambda x, y: np.where((x < 0.4) & (y > 0.3), c[1](x, y), y),
            )
        ),
    )


LEAVES = st.sampled_from([("x", lambda x, y: x), ("y", lambda x, y: y), ("1.5", lambda x, y: 1.5)])
SOLVER = mpilr.PoissonSolver([9, 12])


@given(st.recursive(LEAVES, trees, max_leaves=8))
def test_sampling_equals_direct_evaluation(tree):
    text, function = tree
    with np.errstate(over="ignore"):
        expected = np.broadcast_to(function(*np.ix_(*SOLVER.coordinates)), SOLVER.shape)
    if np.abs(expected).max() < 1e6:
        np.testing.assert_allclose(
            SOLVER.sample(text).to_array(), expected, atol=1e-11 * max(1, np.abs(expected).max())
        )


PIECES = [*"xyz()+-*/^,.<>=&|~ 019eEdj_π−²", "**", "sin(", "where(", "np.", "not ", "1e999", "max("]


@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=14).map("".join)))
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        outcome = SOLVER.sample(text).norm()
    except mpilr.InputError as error:
        assert str(error).startswith("source.f: ")
    else:
        assert math.isfinite(outcome)
