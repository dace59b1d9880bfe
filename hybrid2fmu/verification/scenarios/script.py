"""Write a scenario row by row, following the automaton and keeping the dwell time."""

import math
from dataclasses import replace

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.switches import Position
from hybrid2fmu.simulation.plan import Plan, plan_for, power_of_two
from hybrid2fmu.verification.scenarios.courses import with_a_course
from hybrid2fmu.verification.setup.bench import Bench


class Script:
    """A scenario in the making, whose rows last ``step`` unless told otherwise."""

    def __init__(self, bench: Bench, step: float, random: np.random.Generator) -> None:
        self.bench, self.step, self.random, self.guide = bench, step, random, bench.guide
        self.width = len(bench.original.inputs)
        self.mode = self.guide.initial_mode if self.guide else ""
        self.time, self.free_at = 0.0, 0.0
        self.rows: list[tuple[float, Array, str]] = []
        self.held = np.zeros(self.width)
        self.switches: list[Position] = []

    def hold(self, inputs: Array, step: float | None = None) -> None:
        """One row for each row of ``inputs``."""
        for self.held in np.atleast_2d(inputs):
            self.rows.append((self.time, self.held, ""))
            self.time += step or self.step

    def noise(self, rows: int) -> None:
        """Rows of independent random inputs."""
        self.hold(self.random.standard_normal((rows, self.width)))

    def fire(self, event: str, position: Position | None = None) -> None:
        """Fire an event now or, under a dwell time, as soon as that allows.

        A script gives either all of its events the ``position`` of the switches that they stand for, or none.
        """
        while self.time < self.free_at:
            self.hold(self.held, max(self.step, power_of_two(min(self.bench.dwell_time, self.bench.span) / 8)))
            if self.time > self.bench.span:  # the rest is cut off
                return
        self.rows.append((self.time, self.held, event))
        self.switches += [] if position is None else [position]
        self.free_at = self.time + self.bench.dwell_time
        if self.guide and (move := self.guide.table.get((self.mode, event))):
            self.mode = move.target

    def fire_any(self) -> None:
        """Fire a random event, mostly one that does something."""
        exits = [move.event for move in self.guide.exits(self.mode)] if self.guide else []
        choices = exits if exits and self.random.random() < 0.9 else self.bench.original.events
        if choices:
            self.fire(choices[self.random.integers(len(choices))])

    def play(self, inputs: Array, gap: float) -> None:
        """Hold these inputs, with random events about ``gap`` rows apart where the dwell time leaves room."""
        crowded = self.bench.dwell_time > len(inputs) * self.step / 4
        for row in inputs:
            if self.random.random() < (2 / len(inputs) if crowded else (self.time >= self.free_at) / gap):
                self.fire_any()
            self.hold(row)

    def plan(self, name: str, dominance: float = 1.0, varies: bool = True) -> Plan:
        """The steps within the bench's span.

        Inputs are scaled to ``dominance`` times the energy of the initial state and the offsets, if there is any.
        With a dominance of zero they stay as they are. If it ``varies``, the parameters take a random course.
        """
        times, inputs, events = zip(*self.rows, (self.time, self.held, ""), strict=True)
        scenario, known = Scenario(times, inputs, events, name), self.bench.original.events
        plan = plan_for(scenario, known, 1) if self.bench.is_sparse else plan_for(scenario, known)
        plan = replace(plan, switches=np.array(self.switches)) if self.switches else plan
        # Whole steps where there are some, because a step of a new size costs an exponential.
        count = plan.count_within(self.bench.span)
        plan = plan.first(count) if count else plan.until(self.bench.span)
        plan = with_a_course(plan, self.bench, self.random) if varies else plan
        free, energy = self.bench.free_energy(plan.duration), plan.input_energy.sum()
        return (
            replace(plan, inputs=math.sqrt(dominance * free / energy) * plan.inputs)
            if dominance and free and energy
            else plan
        )
