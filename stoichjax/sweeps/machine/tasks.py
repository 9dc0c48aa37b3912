"""The life of a cell: the tasks that it can wait for, and which may follow which.

A cell waits for exactly one task at a time. The function that does a task sees that cell alone, and names its next.
So the whole sweep of a cell is a path through the lists below, and does not depend on what other cells do.

Only STEP and STEP_IMPLICIT integrate, and with tangent vectors STRETCH and STRETCH_IMPLICIT. A task that needs more
of the orbit writes down where that is to end and which task is to see the result. Such a *run* is shown as `~>`, and a
direct handover as `->`.

Every cell is followed in short legs, and after each a review chooses what is worth trying (`confirm.review`).

    START               ~> REVIEW, or -> FINISH if the start is outside the model's domain
    REVIEW              ~> REVIEW, or -> a test, or -> FINISH if the cell is given up
    RESUME              ~> REVIEW. A cell comes here from a test of an oscillation that has failed.
    FINISH              -> DONE

An orbit that does not return, or swings little, is tested for an equilibrium (`confirm.equilibrium`).

    TEST_EQUILIBRIUM    -> REPORT_EQUILIBRIUM or REST_QUOTAS. If it fails, the cell goes where it would have gone.
    REST_QUOTAS         -> REPORT_EQUILIBRIUM
    REPORT_EQUILIBRIUM  -> FINISH

One whose returns repeat is tested for a cycle, in rounds from BEGIN_LAP to JUDGE_LAP (`confirm.cycle`).

    OPEN_CYCLE          -> BEGIN_LAP
    BEGIN_LAP           ~> MEASURE_LAP, or ~> BEGIN_LAP to recover from a long leap
    MEASURE_LAP         -> BEGIN_PROBE if the return map is to be differenced, and else -> JUDGE_LAP
    BEGIN_PROBE         ~> END_PROBE
    END_PROBE           -> BEGIN_PROBE for the next coordinate, or -> JUDGE_LAP
    JUDGE_LAP           -> BEGIN_LAP, REPORT_CYCLE or ABANDON_CYCLE. A shrinking spiral goes by TEST_EQUILIBRIUM.
    REPORT_CYCLE        -> FINISH
    ABANDON_CYCLE       -> RESUME

A period of several returns is checked before that test and after it (`confirm.cycle.several_returns`).

    RUN_PERIOD          ~> CHECK_PERIOD
    CHECK_PERIOD        -> OPEN_CYCLE or RESUME
    SEEK_SHORTER        ~> CHECK_SHORTER. It stands between JUDGE_LAP and REPORT_CYCLE.
    CHECK_SHORTER       ~> CHECK_SHORTER, or -> REPORT_CYCLE or ABANDON_CYCLE

One that has returned many times without either is tested for chaos or a torus (`confirm.aperiodic`).

    WATCH_FIRST_SPAN    ~> WATCH_SECOND_SPAN
    WATCH_SECOND_SPAN   ~> COMPARE_SPANS
    COMPARE_SPANS       -> BEGIN_SPECTRUM or RESUME
    BEGIN_SPECTRUM      ~> JUDGE_SPECTRUM, with tangent vectors
    JUDGE_SPECTRUM      -> FINISH or RESUME
"""

import enum
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from stoichjax.core.arrays import Flag


class Task(enum.IntEnum):
    """The number is that of the task's queue."""

    DONE = 0

    STEP = enum.auto()
    STEP_IMPLICIT = enum.auto()
    STRETCH = enum.auto()
    STRETCH_IMPLICIT = enum.auto()

    START = enum.auto()
    REVIEW = enum.auto()
    RESUME = enum.auto()
    FINISH = enum.auto()

    TEST_EQUILIBRIUM = enum.auto()
    REST_QUOTAS = enum.auto()
    REPORT_EQUILIBRIUM = enum.auto()

    OPEN_CYCLE = enum.auto()
    BEGIN_LAP = enum.auto()
    MEASURE_LAP = enum.auto()
    BEGIN_PROBE = enum.auto()
    END_PROBE = enum.auto()
    JUDGE_LAP = enum.auto()
    REPORT_CYCLE = enum.auto()
    ABANDON_CYCLE = enum.auto()

    RUN_PERIOD = enum.auto()
    CHECK_PERIOD = enum.auto()
    SEEK_SHORTER = enum.auto()
    CHECK_SHORTER = enum.auto()

    WATCH_FIRST_SPAN = enum.auto()
    WATCH_SECOND_SPAN = enum.auto()
    COMPARE_SPANS = enum.auto()
    BEGIN_SPECTRUM = enum.auto()
    JUDGE_SPECTRUM = enum.auto()


NextTask = Task | Array


def first_that_holds(cases: Sequence[tuple[Flag, float | Array]], otherwise: float | Array) -> Array:
    """The value of the first case whose condition holds: `if`, `elif` and `else` for traced conditions."""
    for condition, value in reversed(cases):
        otherwise = jnp.where(condition, value, otherwise)
    return jnp.asarray(otherwise)
