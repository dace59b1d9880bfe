"""FMUs that are broken, or that look like another tool's."""

import zipfile
from dataclasses import replace


def rewritten(source, target, change):
    """A copy of an archive. ``change`` maps a member's name and bytes to new bytes, or to None to drop it."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            if (content := change(name, old.read(name))) is not None:
                new.writestr(name, content)
    return target


def foreign(source, target):
    """The same FMU without the model that it carries."""
    return rewritten(source, target, lambda name, content: None if name.endswith("hybrid_model.json") else content)


def patched(source, target, old, new):
    """A Python FMU with a change to its run-time code."""

    def change(name, content):
        if not name.endswith("_runtime/slave.py"):
            return content
        assert old.encode() in content
        return content.replace(old.encode(), new.encode())

    return rewritten(source, target, change)


def on_event(source, target, statement):
    """A Python FMU that runs ``statement`` at its hundredth event."""
    line = "        self.applied = list(self.asked)\n        self._enter"
    return patched(source, target, line, f"        if sum(self.asked) >= 100: {statement}\n{line}")


def late(source, target):
    """A Python FMU that acts on each event one step late."""
    body = "    def do_step(self, current_time: float, step_size: float) -> bool:\n"
    delay = (
        "    def do_step(self, time, step):\n"
        "        now, self.asked = self.asked, getattr(self, 'due', self.applied)\n"
        "        self.steady_step = math.nan\n"
        "        self.on_time(time, step)\n"
        "        self.asked, self.due = now, list(now)\n"
        "        return True\n\n"
        "    def on_time(self, current_time, step_size):\n"
    )
    body, delay = (text + "        if step_size == self.steady_step:" for text in (body, delay))
    return patched(source, target, body, delay)


def mutants(model, size):
    """The paper's example, reduced and then broken in several ways. ``size`` scales the gradual faults."""
    steps, mode = list(model.transitions), model.modes["q3"]
    other = {"e0": "e1", "e1": "e0"}
    return {
        "wrong target": model.replace(transitions=[replace(steps[0], target="q2"), *steps[1:]]),
        "missing transition": model.replace(transitions=steps[:-1]),
        "swapped events": model.replace(transitions=[replace(step, event=other[step.event]) for step in steps]),
        "wrong Moore output": model.replace(modes={**model.modes, "q3": mode.replace(output="q1")}),
        "scaled C": model.replace(modes={**model.modes, "q3": mode.replace(C=(1 + size) * mode.C)}),
        "amplified reset": model.replace(
            transitions=[*steps[:2], replace(steps[2], reset=(1 + 10 * size) * steps[2].reset), *steps[3:]]
        ),
    }
