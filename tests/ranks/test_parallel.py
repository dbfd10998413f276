"""Everything in this folder holds on any number of processes."""

import numpy as np
import pytest
import scipy.fft

from mpilr.errors import InputError, Interrupted
from mpilr.parallel import comm as comm_module
from mpilr.parallel import planes, rows
from mpilr.parallel.halo import neighbouring
from mpilr.parallel.tsqr import tsqr
from mpilr.tensor.maxvol import collective_maxvol, maxvol

pytestmark = pytest.mark.many_ranks


def part(comm, matrix):
    return np.asfortranarray(matrix[rows.own_rows(comm, len(matrix))])


@pytest.mark.parametrize("length", [1, 2, 7, 8, 9, 100])
def test_rows_are_split_evenly_and_in_order(comm, length):
    parts = comm.allgather(rows.own_indices(comm, length))
    assert np.array_equal(np.concatenate(parts), np.arange(length))
    assert np.ptp([len(p) for p in parts]) <= 1


@pytest.mark.parametrize("shape", [(2, 5), (7, 3), (9, 9), (70_001, 6)])
def test_tsqr_has_the_singular_values_of_a_graded_matrix(comm, random, shape):
    left = np.linalg.qr(random.standard_normal(shape))[0]
    right = np.linalg.qr(random.standard_normal((shape[1], left.shape[1])))[0]
    values = np.logspace(0, -12, left.shape[1])
    matrix = part(comm, left * values @ right.T)
    triangle = comm.broadcast(tsqr(comm, [matrix[:, :2], matrix[:, 2:]]))
    assert np.abs(np.linalg.svd(triangle, compute_uv=False) - values).max() < 5e-15


@pytest.mark.parametrize("batch", [1, 40, 2**19])
@pytest.mark.parametrize(("length", "columns"), [(2, 5), (9, 1), (13, 17)])
def test_columns_are_transformed_whole(comm, random, monkeypatch, batch, length, columns):
    monkeypatch.setattr(rows, "BATCH_DOUBLES", batch)
    matrix, widths = random.standard_normal((length, columns)), [0]

    def operator(whole):
        widths.append(whole.shape[1])
        return scipy.fft.dct(whole, n=length + 1, axis=0)

    found = rows.map_columns(comm, part(comm, matrix), length, operator, length + 1)
    assert max(widths) <= max(1, batch // length)
    np.testing.assert_allclose(found, part(comm, operator(matrix)), atol=1e-13)


def test_sums_are_cut_into_messages(comm, monkeypatch):
    monkeypatch.setattr(comm_module, "MESSAGE_DOUBLES", 7)
    values = np.arange(60.0).reshape(6, 10)
    assert np.array_equal(
        comm.sum(values * (comm.rank + 1)), values * comm.size * (comm.size + 1) / 2
    )


@pytest.mark.parametrize("shape", [(2, 3), (23, 9)])
def test_exchanges_past_32_bit_counts_are_cut_into_messages(comm, random, monkeypatch, shape):
    monkeypatch.setattr(comm_module, "MESSAGE_DOUBLES", 4)
    matrix, flip = random.standard_normal(shape), np.flipud
    own, flipped = part(comm, matrix), part(comm, flip(matrix))
    assert np.array_equal(rows.map_columns(comm, own, len(matrix), flip, len(matrix)), flipped)
    assert np.array_equal(planes.map_fibres(comm, own, 0, (len(matrix),) * 2, flip), flipped)


@pytest.mark.many_ranks
def test_any_rows_can_be_fetched(comm, random):
    array = random.standard_normal((5, 3, 2))
    wanted = np.array([7, 0, -1, 3, 3])[: comm.rank + 3]
    assert np.array_equal(neighbouring(comm, part(comm, array), wanted, 5), array[wanted % 5])


def test_one_rank_that_wants_to_stop_stops_all(comm):
    with comm.watched(lambda: comm.rank == comm.size - 1):
        with pytest.raises(Interrupted):
            comm.stop_point()
        with pytest.raises(Interrupted), comm.together():
            comm_module.SERIAL.stop_point()
        if comm.size > 1:
            comm_module.SERIAL.stop_point()  # Here it would leave the others waiting.
    comm.stop_point()


def test_maxvol_rows_dominate(comm, random):
    matrix = random.standard_normal((5000, 8)) * np.exp(random.standard_normal((5000, 1)))
    assert np.abs(matrix @ np.linalg.inv(matrix[maxvol(matrix)])).max() <= 1.05
    pivots = collective_maxvol(comm, [part(comm, matrix)], len(matrix))
    assert np.abs(matrix @ np.linalg.inv(matrix[pivots])).max() < 3


def test_an_error_on_one_rank_is_raised_on_all(comm):
    with pytest.raises(InputError, match="last"), comm.together():
        if comm.rank == comm.size - 1:
            raise InputError("the last rank")
    with pytest.raises(ZeroDivisionError):
        comm.on_root(lambda: 1 / 0)


def test_rows_beyond_one_message_are_taken_in_several(comm, random, monkeypatch):
    monkeypatch.setattr(rows, "MESSAGE_DOUBLES", 7)
    monkeypatch.setattr(comm, "allgather", None)
    matrix, chosen = random.standard_normal((20, 3)), np.array([0, 5, 6, 19])
    assert np.array_equal(
        rows.take_rows(comm, [(part(comm, matrix), 20, chosen)])[0], matrix[chosen]
    )


@pytest.mark.mpi(min_size=2)
def test_private_communicators_are_given_back():
    from mpi4py import MPI

    for _ in range(3):
        group = MPI.COMM_WORLD.Dup()
        handle = comm_module.private_copy(group).mpi
        group.Free()
    comm_module.private_copy(MPI.COMM_WORLD)
    assert handle == MPI.COMM_NULL
