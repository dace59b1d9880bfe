import numpy as np
import pytest

import hybrid2fmu as h
from tests.samples import example, random_model, random_scenario, rod

OVEN = example("oven")
CLEAN = "time,power,event\n0,1500.5,\n60,0.25,open\n60,0.25,close\n90,0,\n"


def read(tmp_path, text, model=OVEN, encoding="utf-8"):
    (tmp_path / "s.csv").write_bytes(text.encode(encoding))
    scenario = h.load_scenario(tmp_path / "s.csv", model)
    return scenario.time.tolist(), scenario.inputs.tolist(), scenario.events


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "   "),
        CLEAN.upper(),
        CLEAN.replace("\n", ",,\r\n\r\n"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Bake test, oven 3\nTime:,12:30\n\n" + CLEAN + "# end\n",
        CLEAN.replace("time,power", '"Time [s]",Power (W)'),
        CLEAN.replace("event\n", "event\ns,W,\n"),
        CLEAN.replace("1500.5", '"1500,5"').replace("0.25", '"0,25"'),
        "event,remark,power / W,t [min]\n,warm,1500.5,0\nopen,,0.25,1\nclose,,0.25,1\n,,0,1.5\n",
        ",time,power,event\n0,0,1500.5,\n1,60,0.25,open\n2,60,0.25,close\n3,90,0,\n",
        "time,power,event_close,event_open\n0,1500.5,0,0\n60,0.25,1.0,1\n90,0,0,1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_saved_variants_equal_the_clean_file(tmp_path, text, encoding):
    expected = [0, 60, 60, 90], [[1500.5], [0.25], [0.25], [0]], ["", "open", "close", ""]
    assert read(tmp_path, text, encoding=encoding) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("90,", "50,"), "line 5: time runs backwards"),
        (CLEAN.replace("open", "opne"), "line 3: unknown event 'opne'. Did you mean 'open'"),
        (CLEAN.replace("power", "powr"), "'power' is missing. Is it 'powr'"),
        (CLEAN.replace("event", "evnet"), "unknown column"),
        (CLEAN.replace("event", "action"), "holds the event"),
        (CLEAN.replace("time", "when"), "no header"),
        (CLEAN.replace("power", "power [kW]"), "is in 'kW'"),
        (CLEAN.replace("time", "time [weeks]"), "unit of time"),
        (CLEAN.replace("event", "power"), "both 'power'"),
        (CLEAN.replace("1500.5", "1500,5,1"), "line 2 has 4 cells"),
        (CLEAN.replace("1500.5", "nan"), "line 2, column power"),
        (CLEAN.replace("1500.5", ""), "line 2, column power: the cell is empty"),
        (CLEAN.replace("90,", "#N/A,"), "line 5"),
        (CLEAN.replace("1500.5", '"1,500"'), "ambiguous"),
        ("time\tpower\n0\t1,500\n", "ambiguous"),
        ("time,power,event_ajar\n0,1,0\n", "unknown event 'ajar'"),
        ("time,power,event_open\n0,1,0.5\n", "whole number"),
        ("time,power,event_open\n0,1,2000000000\n", "over the limit"),
        ("time,power\n", "no row"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(tmp_path, text, message):
    with pytest.raises(h.InputError, match=f"s.csv: .*{message}"):
        read(tmp_path, text)


def test_counters_and_select_give_one_result_row_for_each_row_of_the_file(tmp_path):
    model = rod(4, modes=3)
    text = "time,u1,event_fan1,select\n0,1,2,0\n1,1,0,3\n2,1,1,3\n"
    assert read(tmp_path, text, model)[2] == ["fan1", "fan1", "fan2", "fan1"]
    assert h.simulate(model, h.load_scenario(tmp_path / "s.csv", model)).modes == ["fan1", "fan2", "fan1"]


@pytest.mark.parametrize("seed", range(5))
def test_round_trip(tmp_path, seed):
    model = random_model(seed).replace(inputs=["T", "t"])
    scenario = random_scenario(model, seed)
    h.save_scenario(scenario, tmp_path / "s.csv", model)
    again = h.load_scenario(tmp_path / "s.csv", model)
    assert np.array_equal(again.time, scenario.time)
    assert np.array_equal(again.inputs, scenario.inputs)
    assert again.events == scenario.events
