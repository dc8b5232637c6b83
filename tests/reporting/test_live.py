"""Monitor, status and record as processes, on a real broker."""

import http.client
import signal
import socket
import time
from urllib.parse import urlsplit

import pytest
from click.testing import CliRunner

from gridloop.cli.main import main
from gridloop.configs.experiments.run_folder import load_summary, node_record
from gridloop.reporting.report import write_report
from gridloop.reporting.run_reader import load_run
from support.bench import until
from support.telemetry import HTML_NAME, NAMES, cut_off_on_a_phone, started, with_buses


def gridloop(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def url_of(monitor):
    return monitor.stdout.readline().split()[2]


def wait_for_rows(folder, count):
    deadline, paths = time.monotonic() + 60, [node_record(folder, name) for name in NAMES]
    while not all(path.exists() and path.read_text().count("\n") > count for path in paths):
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.needs("chromium")
def test_the_monitor_follows_the_nodes_and_shows_what_is_stale(nodes, broker, page):
    with started("monitor", nodes.design_file, "--port", 0) as monitor:
        page.goto(url_of(monitor))
        page.wait_for_selector(".tile:has-text('3 of 3')")
        page.wait_for_selector(f"#links li:has-text('a ↔ {HTML_NAME} 21 ms')")
        until(lambda: page.evaluate("() => charts.share.data[2].filter(y => y == 50).length > 10"))
        assert page.evaluate("() => charts.current.data[2].includes(5)")
        assert cut_off_on_a_phone(page) == []
        assert page.locator("#nodes td:first-child").all_inner_texts() == list(NAMES)

        nodes.changes["a"] = {"alarms": ("<img src=z> oscillating",)}
        page.wait_for_selector(".banner:has-text('a: <img src=z> oscillating')")
        nodes.changes["a"] = None
        nodes.changes[HTML_NAME] = {"state": "tripped", "reason": "<img src=y> 61 V"}
        page.wait_for_selector(".banner:has-text('tripped: <img src=y> 61 V')")
        until(
            lambda: page.evaluate(
                "() => document.querySelectorAll('tr.silent, svg .link.lost').length == 2"
            )
        )
        page.wait_for_selector("tr.silent + tr:has-text('last heard')")
        assert page.locator("img").count() == 0

        broker.stop()
        page.wait_for_selector(".banner:has-text('No connection to the broker')")
        monitor.send_signal(signal.SIGINT)
        assert monitor.wait(60) == 0
        page.wait_for_selector("body.offline #offline")


@pytest.mark.needs("chromium")
@pytest.mark.parametrize("nodes", [with_buses()], indirect=True, ids=["buses"])
def test_the_monitor_draws_buses_and_plots_charges(nodes, page):
    nodes.changes["a"] = {"charge": 0.25}
    with started("monitor", nodes.design_file, "--port", 0) as monitor:
        page.goto(url_of(monitor))
        until(lambda: page.evaluate("() => charts.charge.data[1].includes(25)"))
        assert page.locator("svg .bus title").first.text_content() == "main"
        assert [page.locator(part).count() for part in ("img", "svg .bus")] == [0, 2]


def test_the_monitor_answers_only_its_own_pages(nodes):
    with started("monitor", nodes.design_file, "--port", 0) as monitor:
        url = urlsplit(url_of(monitor))

        def answer(path="/update", method="GET", **headers):
            connection = http.client.HTTPConnection(url.hostname, url.port, timeout=60)
            connection.request(method, path, headers=headers)
            with connection.getresponse() as response:
                connection.close()
                return response.status

        assert url.hostname == "127.0.0.1"
        assert answer() == answer(Host=f"localhost:{url.port}") == 200
        assert answer(Origin=f"http://{url.netloc}") == 200
        assert answer(Host=f"other.example:{url.port}") == answer(Host="[") == 403
        assert answer(Origin="http://other.example") == answer(Origin="null") == 403
        assert (answer(method="POST"), answer("/update?since=x")) == (405, 400)


def test_a_busy_port_is_one_clear_message(nodes):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        result = gridloop("monitor", nodes.design_file, "--port", busy.getsockname()[1])
    assert result.exit_code == 2
    assert "cannot listen on 127.0.0.1" in result.stderr


def test_status_passes_running_nodes(nodes):
    nodes.changes["a"] = {"current": 5.25}
    deadline = time.monotonic() + 60
    while "52.50" not in (result := gridloop("status", nodes.design_file, "--wait", 60)).stdout:
        assert time.monotonic() < deadline
    assert result.exit_code == 0
    assert result.stdout.splitlines()[1].split()[:7] == [
        "a",
        "running",
        "48.00",
        "5.25",
        "52.50",
        "48.50",
        "21",
    ]
    assert "3 of 3 running, their shares within 2.50 points" in result.stdout


def test_status_fails_for_a_trip_and_prints_no_control_characters(nodes):
    nodes.changes["a"] = {"state": "tripped", "reason": "61\x1b[2J\nV", "design": "feed"}
    with started("status", nodes.design_file, "--wait", 60) as status:
        output, _ = status.communicate()
    assert status.returncode == 1
    assert "61 [2J V; runs another design (feed)" in output


def test_status_fails_for_an_alarm(nodes):
    nodes.changes["a"] = {"alarms": ("oscillating",)}
    result = gridloop("status", nodes.design_file, "--wait", 60)
    assert (result.exit_code, "ALARM at a: oscillating." in result.stdout) == (1, True)


def test_a_node_that_sends_nonsense_counts_as_silent(nodes):
    nodes.changes.update(
        zip(NAMES, [{"state": "a,b\n"}, {"ticks": 10**30}, {"links": 3}], strict=True)
    )
    with started("status", nodes.design_file, "--wait", 1) as status:
        output, errors = status.communicate()
    assert (status.returncode, output.count("never heard"), errors) == (1, 3, "")


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_recording_survives_its_end(nodes, tmp_path, ending):
    folder = tmp_path / "run"
    with started("record", nodes.design_file, "--out", folder) as recorder:
        wait_for_rows(folder, 50)
        recorder.send_signal(ending)
        code = recorder.wait(60)
    if ending == signal.SIGKILL:
        assert "the recording was killed" in write_report(folder).read_text()
    else:
        assert (code, load_summary(folder).failure) == (0, None)
        assert "Recorded from running nodes" in (folder / "report.html").read_text()
    for record in load_run(folder).nodes.values():
        assert len(record.time) >= 50
        assert set(record.current) == {5.0}
        assert -60 < record.time[0] < record.time[-1] < 120


def test_a_recording_of_nothing_fails_and_an_earlier_one_is_kept(nodes, tmp_path):
    nodes.changes.update(dict.fromkeys(NAMES))
    arguments = "record", nodes.design_file, "--out", tmp_path / "run", "--duration", 0.1
    with started(*arguments) as recorder:
        assert "no node of '<b>lab</b>' was heard" in recorder.communicate()[1]
    assert (recorder.returncode, gridloop(*arguments).exit_code) == (1, 2)


def test_without_a_broker_nothing_is_made(nodes, broker, tmp_path):
    broker.stop()
    for arguments in ["status"], ["record", "--out", tmp_path / "run"]:
        result = gridloop(*arguments, nodes.design_file)
        assert result.exit_code == 1
        assert "no connection to the broker" in result.stderr
    assert not (tmp_path / "run").exists()
