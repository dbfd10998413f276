import numpy as np
import pytest
import scipy.linalg

import mpilr
from mpilr import Tucker
from mpilr.tensor import dense

pytestmark = pytest.mark.many_ranks
SHAPES = [(2, 3), (7, 9), (40, 5), (2, 8, 3), (9, 7, 11)]


def random_tucker(random, shape, rank=4):
    core = random.standard_normal([rank + a for a in range(len(shape))])
    factors = [random.standard_normal(size) for size in zip(shape, core.shape, strict=True)]
    formula = "ab,ia,jb->ij" if len(shape) == 2 else "abc,ia,jb,kc->ijk"
    return Tucker.from_factors(factors, core), np.einsum(formula, core, *factors, optimize=True)


def error(tucker, array):
    return np.linalg.norm(tucker.to_array() - array) / np.linalg.norm(array)


@pytest.mark.parametrize("shape", SHAPES)
def test_arithmetic_matches_numpy(comm, random, shape):
    (a, dense_a), (b, dense_b) = random_tucker(random, shape), random_tucker(random, shape, 2)
    assert error(np.float64(2) * a - b / 4 + -a, dense_a - dense_b / 4) < 1e-14
    assert a.dot(b) == pytest.approx(np.vdot(dense_a, dense_b), rel=1e-12)
    assert a.norm() == pytest.approx(np.linalg.norm(dense_a), rel=1e-13)
    np.testing.assert_allclose(a[::-1, [1, 0]], dense_a[::-1, [1, 0]], atol=1e-12)
    assert max(map(len, a.factors)) <= -(-max(shape) // comm.size)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-8, 1e-12])
def test_rounding_meets_its_tolerance_at_the_optimal_rank(random, tolerance):
    left, right = (np.linalg.qr(random.standard_normal((n, 30)))[0] for n in (300, 41))
    values = 3.0 ** -np.arange(30)
    mixer = random.standard_normal((30, 45))
    tucker = Tucker.from_factors([left * values @ mixer, right @ np.linalg.pinv(mixer).T]).round(
        tolerance
    )
    assert error(tucker, left * values @ right.T) <= tolerance
    assert tucker.ranks[0] == np.ceil(np.log(tolerance) / np.log(1 / 3))


def test_rounding_in_3d_is_accurate_to_1e_12():
    x = np.linspace(0.01, 1, 40)
    array = 1 / (x[:, None, None] + x[:33, None] + x[:25])
    tucker = Tucker.from_array(array, tolerance=0).round(1e-12)
    assert error(tucker, array) <= 1e-12
    assert max(tucker.ranks) < 22


@pytest.mark.parametrize("shape", [(50, 40), (9, 12, 10)])
def test_the_norm_of_a_difference_goes_below_1e_8(random, shape):
    (a, _), (b, dense_b) = random_tucker(random, shape), random_tucker(random, shape)
    assert ((a + 1e-12 * b).round(0) - a).norm() == pytest.approx(
        1e-12 * np.linalg.norm(dense_b), rel=0.02
    )
    assert (a - a).round(1e-8).ranks == (1,) * len(shape)


def test_a_long_sum_never_has_the_summed_ranks(random, monkeypatch):
    pairs = [random_tucker(random, (12, 13, 14), 5) for _ in range(60)]
    sizes, multiply = [0], dense.multiply_axis

    def watched(*arguments):
        result = multiply(*arguments)
        sizes.append(result.size)
        return result

    monkeypatch.setattr(dense, "multiply_axis", watched)
    total = Tucker.sum([tucker for tucker, _ in pairs])
    assert error(total, sum(array for _, array in pairs)) < 1e-13
    assert max(sizes) <= 12 * 13 * 14


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_norms_and_rounding_at_any_scale(random, scale):
    tucker, array = random_tucker(random, (9, 8))
    assert (scale * tucker).norm() / scale == pytest.approx(np.linalg.norm(array))
    assert error((scale * tucker).round(1e-12) / scale, array) < 1e-12


def test_svd_falls_back_to_gesvd(random, monkeypatch):
    svd = scipy.linalg.svd

    def failing(matrix, **options):
        if options.get("lapack_driver") != "gesvd":
            raise np.linalg.LinAlgError
        return svd(matrix, **options)

    monkeypatch.setattr(scipy.linalg, "svd", failing)
    tucker, array = random_tucker(random, (9, 8))
    assert error(tucker.round(1e-12), array) < 1e-12


def test_ranks_agree_though_their_svds_differ_in_sign(comm, random, monkeypatch):
    svd, sign = dense.svd, (-1) ** comm.rank
    monkeypatch.setattr(
        dense, "svd", lambda m: [sign**k * part for k, part in enumerate(svd(m), 1)]
    )
    tucker, array = random_tucker(random, (9, 8, 7))
    assert error(tucker.round(1e-12), array) < 1e-12


@pytest.mark.parametrize("shape", [(3, 2), (300, 211), (70, 61, 83)])
def test_from_function(shape):
    def function(*x):
        return 1 / (0.1 + sum((k + 1) * t for k, t in enumerate(x)))

    coordinates = [np.linspace(0, 1, n) for n in shape]
    tucker = Tucker.from_function(function, coordinates, tolerance=1e-10)
    assert error(tucker, function(*np.meshgrid(*coordinates, indexing="ij"))) < 1e-10


def test_from_own_rows(random):
    left, right = random.standard_normal((9, 2)), random.standard_normal((2, 2))
    mine = [left[Tucker.own_rows(9)], right[Tucker.own_rows(2)]]
    assert error(Tucker.from_factors(mine, shape=(9, 2)), left @ right.T) < 1e-15


def test_misuse_is_refused(random):
    with pytest.raises(mpilr.InputError, match="finite"):
        random_tucker(random, (7, 9))[0] * np.nan
    with pytest.raises(mpilr.InputError, match="masked"):
        Tucker.from_array(np.ma.masked_greater(np.eye(4), 0))
    with pytest.raises(mpilr.InputError, match="max_rank = 5"):
        Tucker.from_array(random.standard_normal((40, 40)), max_rank=5)
    with pytest.raises(mpilr.InputError, match=r"shape \(7, 9\)"):
        random_tucker(random, (7, 9))[0] + random_tucker(random, (9, 7))[0]
    with pytest.raises(mpilr.InputError, match=r"NaN.*i = 1"):
        Tucker.from_factors([[1, np.nan], [1, 2]])
