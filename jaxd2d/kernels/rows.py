"""Arrays that are built a row or an entry at a time, so that a CPU spends nothing on padding."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxd2d.kernels.arrays import at, indices, int32, is_under, set_at, update
from jaxd2d.kernels.native import apart, unfused
from jaxd2d.kernels.target import is_for_cpu


def entry_by_entry(
    functions: Sequence[Callable[[Array], Array]], vector: Array, first: Array, stop: Array
) -> list[Array]:
    """Each costly function of each entry. Those outside `first` to `stop` mean nothing."""
    if not is_for_cpu():
        return [function(vector) for function in functions]

    def add(index: Array, arrays: list[Array]) -> list[Array]:
        entry = at(vector, index)
        # As one result, so that a sine and a cosine become one call of the C library.
        values = unfused(lambda: jnp.stack([f(entry) for f in functions]))
        return [set_at(array, index, value) for array, value in zip(arrays, values, strict=True)]

    return lax.fori_loop(int32(first), int32(stop), add, [jnp.zeros_like(vector)] * len(functions))


class Repeats(NamedTuple):
    """The first `rows` rows of an array are `runs` runs, of one length, of equal rows."""

    rows: Array
    runs: int = 1

    @property
    def first_turn(self) -> Array:
        """A loop from here has one turn for each run, and then a turn for each later row."""
        return jnp.maximum(self.rows - self.runs, 0)

    @property
    def _length(self) -> Array:
        return jnp.maximum(lax.div(self.rows, int32(self.runs)), 1)

    def run_of(self, row: Array) -> Array:
        """Which run one of the first rows is in."""
        return jnp.zeros_like(row) if self.runs == 1 else lax.div(row, self._length)

    def row_at(self, turn: Array) -> Array:
        """The row that is worked out in a turn: the last of its run."""
        if self.runs == 1:
            return turn
        return jnp.where(turn < self.rows, (turn - self.first_turn + 1) * self._length - 1, turn)

    def rank_of(self, row: Array) -> Array:
        """A row's place among the distinct rows."""
        return jnp.where(row < self.rows, self.run_of(row), row - self.first_turn)

    def source_of(self, row: Array) -> Array:
        """The row that is worked out for this one."""
        return self.row_at(self.first_turn + self.rank_of(row))


def row_by_row(
    row_of: Callable[[Array], Array], stop: Array, like: Array, repeats: Repeats | None = None
) -> Array:
    """An array `like` this, `[..., row, column]`.

    `row_of` must give zeros from `stop` on, so that a CPU can skip those rows.
    """
    axis = like.ndim - 2
    if not is_for_cpu():
        rows = indices(like.shape[axis])
        return jax.vmap(row_of, out_axes=axis)(repeats.source_of(rows) if repeats else rows)

    def with_row(row: Array, values: Array, array: Array) -> Array:
        return update(array, (*[None] * axis, row, None), lambda _: values)

    def work_out(turn: Array, array: Array) -> Array:
        row = repeats.row_at(turn) if repeats else turn
        return with_row(row, row_of(row), array)

    first = repeats.first_turn if repeats else int32(0)
    filled = lax.fori_loop(first, stop, work_out, jnp.zeros_like(like))
    if repeats is None:
        return filled
    sources = [at(filled, repeats.row_at(first + run), axis) for run in range(repeats.runs)]
    copied = jnp.stack(sources)

    def copy(row: Array, array: Array) -> Array:
        return with_row(row, at(copied, repeats.run_of(row)), array)

    return lax.fori_loop(int32(0), repeats.rows, copy, filled)


def changed_rows(change: Callable[[Array, Array], Array], stop: Array, array: Array) -> Array:
    """Each row before `stop` becomes `change(its index, the row)`. The others mean nothing."""
    if not is_for_cpu():
        return jax.vmap(change)(indices(len(array)), array)

    def turn(index: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        array, row = carried
        array = update(array, (index, *[None] * row.ndim), lambda _: change(index, row))
        return array, apart(at(array, index + 1))  # read after the write, which so stays in place

    return lax.fori_loop(int32(0), stop, turn, (array, apart(array[0])))[0]


def packed_rows(
    inputs_of: Callable[[Array], Sequence[Array]],
    work: Callable[..., Array],
    repeats: Repeats,
    stop: Array,
    like: Array,
    is_elementwise: bool,
) -> Array:
    """`row_by_row` for a square of `stop` rows and columns, each row being `work(*inputs_of(row))`.

    `work` is first told whether its row is one that repeats. If it treats each entry alike, a CPU
    lays the later rows end to end without their padding, and hands it pieces of that.
    """
    size, (repeated, runs) = len(like), repeats

    def trimmed(values: Array) -> Array:
        return jnp.where(is_under(size, stop), values, 0)

    if not is_for_cpu():

        def row_of(row: Array) -> Array:
            return jnp.where(row < stop, trimmed(work(row < repeated, *inputs_of(row))), 0)

        return row_by_row(row_of, stop, like, repeats).astype(like.dtype)

    stride = stop if is_elementwise else size

    def start_of(row: Array) -> Array:
        later = runs * size + (row - repeated) * stride
        return jnp.where(row < repeated, repeats.run_of(row) * size, later).astype(jnp.uint32)

    def read(flat: Array, start: Array) -> Array:
        return lax.dynamic_slice_in_dim(flat, start, size, allow_negative_indices=False)

    def written(flat: Array, start: Array, values: Array) -> Array:
        put = lax.dynamic_update_slice_in_dim
        return put(flat, values.astype(flat.dtype), start, 0, allow_negative_indices=False)

    def lay_out(turn: Array, flats: list[Array]) -> list[Array]:
        row = repeats.row_at(turn)
        return [written(a, start_of(row), b) for a, b in zip(flats, inputs_of(row), strict=True)]

    kinds = jax.eval_shape(inputs_of, stop)
    flats = [jnp.zeros((size + runs) * size, kind.dtype) for kind in kinds]
    flats = lax.fori_loop(repeats.first_turn, stop, lay_out, flats)

    def work_on(piece: Array, packed: Array) -> Array:  # which takes the place of the first input
        start = (piece * size).astype(jnp.uint32)
        inputs = [read(flat, start) for flat in (packed, *flats[1:])]
        return written(packed, start, work(piece < runs, *inputs))

    pieces = lax.div(int32(start_of(stop)) + size - 1, int32(size))
    packed = lax.fori_loop(runs * int32(repeated == 0), pieces, work_on, flats[0])

    def take(row: Array, square: Array) -> Array:
        return update(square, (row, None), lambda _: trimmed(read(packed, start_of(row))))

    return lax.fori_loop(int32(0), stop, take, jnp.zeros_like(like))


def sum_of_rows(row_of: Callable[[Array], Array], first: Array, stop: Array, like: Array) -> Array:
    """The sum of the rows from `first` to `stop` of a square, each of which is `like` this."""
    if is_for_cpu():
        return lax.fori_loop(first, stop, lambda i, total: total + row_of(i), jnp.zeros_like(like))
    row = indices(len(like))
    return jnp.where(((first <= row) & (row < stop))[:, None], jax.vmap(row_of)(row), 0).sum(0)


def first_equal(x: Array, y: Array, stop: Array) -> Array:
    """For each point, the index of the first that equals it; from `stop` on, its own."""
    entry = indices(len(x))
    if not is_for_cpu():
        first = int32(((x[:, None] == x[None, :]) & (y[:, None] == y[None, :])).argmax(axis=1))
    else:

        def heed(turn: Array, first: Array) -> Array:
            index = stop - 1 - turn
            return jnp.where((x == at(x, index)) & (y == at(y, index)), index, first)

        first = lax.fori_loop(int32(0), stop, heed, entry)
    return jnp.where(entry < stop, first, entry)
