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


def plant(*inputs, modes=("a",)):
    matrices = {"A": [[-1.0]], "B": [[1.0] * len(inputs)], "C": [[1.0]]}
    return h.HybridModel("plant", {name: h.Mode(**matrices) for name in modes}, inputs=list(inputs))


@pytest.mark.parametrize(
    "text",
    [
        "time,u\n2026-01-05 08:00:00,1\n2026-01-05 08:00:01,2\n",
        "time u\n2026-01-05 23:59:59 1\n2026-01-06 00:00:00 2\n",
        "timestamp,u\n2026-03-29T01:59:59.25+01:00,1\n2026-03-29T03:00:00.25+02:00,2\n",
        "Time,u\n31-Jan-2026 23:59:59,1\n01-Feb-2026,2\n",
        "time;u\n31.01.2026 23:59:59;1\n01.02.2026 00:00;2\n",
        "time,u\n1/31/2026 11:59:59 PM,1\n2/1/2026 12:00:00 AM,2\n",
        "time [dd/mm/yyyy],u\n01/02/2026 23:59:59,1\n02/02/2026 00:00:00,2\n",
        "time,u\n00:00:00,1\n00:00:01,2\n",
        "time,u\n0 days 00:00:00,1\n0 days 00:00:01,2\n",
        "time [mm:ss],u\n00:00,1\n00:01.0,2\n",
        "Time,u\n0 sec,1\n1 sec,2\n",
        "Time u\n0 sec 1\n1 sec 2\n",
        "# time u\n0 1\n1 2\n",
        "# time u\n0,1\n1,2\n",
        "% time,u\n0 1\n1 2\n",
        "# time u\n# ms W\n0 1\n1000 2\n",
        "time,u\n0,1\n# time,u\n1,2\n",
        "time [ms]  u [W]\n0  1\n1000  2\n",
        "time / ms  u (N m)\n0  1\n1000  2\n",
        "time_s,u\n0,1\n1,2\n",
        "Time ms,u\n0,1\n1000,2\n",
        "time,U,u\n0,7,1\n1,7,2\n",
        "T,t,u\n7,0,1\n8,1,2\n",
        "date,time,u\n2026-01-05,0,1\n2026-01-05,1,2\n",
        "#1\ndouble tab1(2,2)\n# time u\n0 1\n1 2\n",
        "#1\nfloat tab1(2,2) # no names\n0,1;\n1,2 # last\n",
        "#1\ndouble v(1,2)\n0 9\ndouble u(2,2)\n0 1\n1 2\n",
        "#1\ndouble tab1(2,3) # time [ms] v u\n0 9 1\n1000 9\n2\n",
    ],
)
def test_times_and_headers_as_tools_write_them(tmp_path, text):
    assert read(tmp_path, text, plant("u")) == ([0, 1], [[1], [2]], ["", ""])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,u\n08:15,1\n", "hours and minutes, or minutes and seconds"),
        ("time,u\n01/02/2026,1\n02/02/2026,1\n", "the day may come first"),
        ("time,u\n2026-02-30,1\n", "no such date"),
        ("time,u\n0,1\n00:00:01,1\n", "the first time is a number"),
        ("time,u\n23:59:59,1\n00:00:00,1\n", "midnight"),
        ("0,5\ntime,u\n1,2\n", "line 1 looks like data"),
        ("time,u\n0,1\ntime,u\n1,2\n", "line 3 repeats the header"),
        ("time [s],u\nms,W\n0,1\n", "Give one unit"),
        ("time note u x\n0 1 5\n", "line 2 has 3 cells"),
        ("time,u\n0,50%\n", "percentage"),
        ("time,u,Mode\n0,1,Cold\n1,1,Hot\n", "holds the event 'Cold'"),
        ("time,u,mode\n0,1,1\n1,1,2\n", "only events change the mode"),
        ("#1\ndouble tab1(3,2)\n0 1\n1 2\n", "declared as 3 by 2"),
        ("#1\ndouble tab1(1,3)\n0 1 2\n", "not clear which columns"),
        ("#1\ndouble tab1(99999999,99)\n", "over the limit"),
        ("PK\x03\x04", "Excel workbook"),
        ("<?xml version='1.0'?>", "XML"),
    ],
)
def test_ambiguous_times_and_layouts_are_refused(tmp_path, text, message):
    with pytest.raises(h.InputError, match=message):
        read(tmp_path, text, plant("u", modes=("cold", "hot")))


@pytest.mark.parametrize("empty", ["NA", "-", "nan", "<missing>"])
def test_marks_for_no_event(tmp_path, empty):
    text = f'"time","u","event"\n0,1,{empty}\n1,1,"hot"\n'
    assert read(tmp_path, text, plant("u", modes=("cold", "hot")))[2] == ["", "hot"]


def test_time_t_beside_the_input_of_that_letter(tmp_path):
    assert read(tmp_path, "t,T\n0,20\n1,25\n", plant("T"))[:2] == ([0, 1], [[20], [25]])


def test_shift_jis_a_unit_suffix_and_unused_columns(tmp_path, caplog):
    assert read(tmp_path, ",time_min,power_W,温度\n0,1,2,3\n", encoding="cp932")[:2] == ([60], [[2]])
    assert "number 1 (no name), '温度' are not used" in caplog.text
    read(tmp_path, "time,power,éléments\n1,2,3\n", encoding="cp1252")
    assert "'éléments' are not used" in caplog.text
