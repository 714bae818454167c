"""A flat batch from samples to answers: the bank, the growing window, the climb and the verdict."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...models.checks import Parameter
from ...runtime.batching import each
from ...runtime.compiling import compiled
from ...runtime.escalation import as_answer, revise
from ...runtime.staging import Cost
from ...runtime.tracing import frozen
from ..calling import call_staged, for_each_record, spread_over
from ..records import Inputs, Records, prepare
from ..status import Status, either, first_fault
from .bank import Windowed, best_points, best_templates
from .climb import Summit, summit
from .cover import MOST_WORK
from .family import Family
from .judge import Verdict, dismissed, judge
from .plan import Plan, refusal_of
from .rivals import log_odds_of
from .search import grown, limited

_PIECE_SAMPLES = 2**14


class Task(eqx.Module):
    """What all the records share."""

    family: Family
    plan: Plan
    false_alarm: Parameter | None  # If it is stated, records that cannot meet it are not polished.
    report: Callable[[Records, Family, Summit, Verdict], Any]  # Makes one record's result.


def solved(inputs: Inputs, starts: Parameter | None, task: Task) -> Any:
    """The result for each record, by a search or from its start, which is a point."""
    if starts is None and (refusal := refusal_of(task.plan)):
        raise ValueError(refusal)
    batch, unknowns = inputs.samples.shape[:-1], task.family.unknowns
    given = (spread_over(inputs), for_each_record(starts, (*batch, unknowns)))
    powers = 0 if starts is not None else 2 * task.plan.block / inputs.samples.shape[-1]
    return call_staged(_solved, given, task, batch, Cost(growth=_growth(task) + powers))


@compiled
def _solved(given: tuple[Inputs, Array | None], task: Task) -> Any:
    (inputs, starts), plan = given, task.plan
    records = jax.vmap(functools.partial(prepare, least=task.family.unknowns + 2))(*inputs)
    most, growth = _PIECE_SAMPLES // records.length, _growth(task)
    if starts is not None:
        return each(
            functools.partial(_from_a_start, task), records, starts, most=most, growth=growth
        )

    family, plan, fixed = frozen((task.family, plan, records))
    numbers = best_templates(family, plan, Windowed.of(limited(fixed), fixed.weights, plan))
    most_searched, growth = most // plan.survivors, growth * plan.survivors

    def searched(found: tuple[Records, Array], _: Any = None) -> Any:
        return each(functools.partial(_searched, task), *found, most=most_searched, growth=growth)

    if task.false_alarm is None or plan.assured is None:
        return searched((records, numbers))
    glance = functools.partial(_at_a_glance, task)
    results, is_promising = each(glance, records, numbers, most=most, growth=_growth(task))
    return revise(searched, (records, numbers), results, is_promising, growth)


def _growth(task: Task) -> float:
    """The memory that working on one point takes, over that of the samples."""
    return 8.0 * (task.family.unknowns + 3)


def _from_a_start(task: Task, record: Records, start: Array) -> Any:
    family, cover = task.family, task.plan.cover
    top = summit(record, family, cover, jnp.nan_to_num(start))
    verdict = judge(record, family, cover, top, None, task.false_alarm)
    code = either(first_fault((~jnp.all(jnp.isfinite(start)), Status.NOT_FINITE)), verdict.code)
    return task.report(record, family, top, verdict._replace(code=code))


def _best_points(task: Task, record: Records, numbers: Array, count: int) -> Array:
    family, plan, record = frozen((task.family, task.plan, record))
    windowed = Windowed.of(limited(record), record.weights, plan)
    return best_points(family, plan, windowed, numbers, count)


def _at_a_glance(task: Task, record: Records, numbers: Array) -> tuple[Any, Array]:
    """The result if the bank's best match is only noise, and whether it may be more."""
    (point,) = _best_points(task, record, numbers, 1)
    top, verdict, is_promising = dismissed(
        record, task.family, task.plan, jnp.clip(point, 0, 1), task.false_alarm
    )
    return task.report(record, task.family, top, verdict), is_promising


def _searched(task: Task, record: Records, numbers: Array) -> Any:
    family, plan, fixed = frozen((task.family, task.plan, record))
    points = _best_points(task, record, numbers, plan.survivors)
    peaks = as_answer(grown(family, plan, limited(fixed), fixed.weights, points))
    best = peaks.points[jnp.argmax(log_odds_of(peaks, fixed, family))]
    top = summit(record, task.family, plan.cover, best)
    verdict = judge(record, task.family, plan.cover, top, peaks, task.false_alarm)
    code = either(first_fault((plan.cover.work > MOST_WORK, Status.SEARCH_LIMIT)), verdict.code)
    return task.report(record, task.family, top, verdict._replace(code=code))
