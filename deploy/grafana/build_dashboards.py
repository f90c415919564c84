"""Writes the Grafana dashboards: `python deploy/grafana/build_dashboards.py [FOLDER]`."""

import json
import sys
from pathlib import Path

from grafana_foundation_sdk.builders import dashboard, prometheus, stat, statetimeline, table, timeseries
from grafana_foundation_sdk.builders.common import GraphThresholdsStyleConfig
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.common import GraphThresholdsStyleMode
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = model.DataSourceRef(type_val="prometheus", uid="plantwatch")
AGENTS = 'job="plantwatch",instance=~"$instance"'
SECTION = 'job="plantwatch",instance="$instance",section="$section"'
# As on the status page: red is an alarm, amber what the agent cannot see, and blue what falls due. The rest is grey.
GREY, PALE, RED, AMBER, BLUE = "#8e8e8e", "#c4c7cb", "red", "orange", "blue"
STATE_COLOURS = {"starting": PALE, "ok": GREY, "fault": RED, "no-data": AMBER, "suspended": PALE}
LIMIT_LINE = GraphThresholdsStyleConfig().mode(GraphThresholdsStyleMode.LINE)
TAG = "instance, section, tag"


def query(expression: str, legend: str = "") -> prometheus.Dataquery:
    return prometheus.Dataquery().expr(expression).legend_format(legend)


def coloured_from(limit: float, colour: str) -> dashboard.ThresholdsConfig:
    steps = [model.Threshold(color=GREY), model.Threshold(value=limit, color=colour)]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)


def count(title: str, expression: str, colour: str = AMBER) -> stat.Panel:
    """Instant, so that a dead agent shows as unknown and not as its last good value."""
    panel = stat.Panel().title(title).datasource(SOURCE).span(4).height(4).no_value("unknown")
    return panel.thresholds(coloured_from(1, colour)).with_target(query(expression).instant().ref_id("A"))


def trend(title: str, unit: str, *queries: prometheus.Dataquery) -> timeseries.Panel:
    panel = timeseries.Panel().title(title).datasource(SOURCE).span(12).height(8).unit(unit)
    return panel.targets([each.range().ref_id(chr(ord("A") + index)) for index, each in enumerate(queries)])


def timeline(title: str, target: prometheus.Dataquery, *meanings: tuple[str, str]) -> statetimeline.Panel:
    """`meanings` are the text and colour of the values 0, 1, and so on."""
    options = {str(code): model.ValueMappingResult(text=text, color=hue) for code, (text, hue) in enumerate(meanings)}
    panel = statetimeline.Panel().title(title).datasource(SOURCE).span(12).height(8)
    panel.color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color(GREY))
    return panel.mappings([model.ValueMap(options=options)]).with_target(target.range().ref_id("A"))


def listing(title: str, expression: str) -> table.Panel:
    """Each row links to its section's dashboard."""
    url = "/d/plantwatch-section?var-instance=${__data.fields.instance}&var-section=${__data.fields.section}"
    link = model.DynamicConfigValue(id_val="links", value=[{"title": "Open the section", "url": url}])
    hidden = model.DataTransformerConfig(id_val="organize", options={"excludeByName": {"Time": True, "job": True}})
    panel = table.Panel().title(title).datasource(SOURCE).span(12).height(8).override_by_name("section", [link])
    target = query(expression).instant().format(PromQueryFormat.TABLE).ref_id("A")
    return panel.with_transformation(hidden).with_target(target)


def alarms() -> table.Panel:
    """Each with what to do, and a link to its story on the status page."""
    columns = {"priority": "Priority", "tag": "Tag", "description": "Instrument", "kind": "Kind"}
    columns |= {"certainty": "How sure", "action": "What to do", "link": "Why"}
    series = f"group by ({', '.join(columns)}) (plantwatch_alarm_info{{{AGENTS}}} unless on ({TAG}) plantwatch_shelved)"
    order = {name: place for place, name in enumerate(columns)}
    options = {"excludeByName": {"Time": True, "Value": True}, "indexByName": order, "renameByName": columns}
    link = model.DynamicConfigValue(id_val="links", value=[{"title": "Open the status page", "url": "${__value.raw}"}])
    panel = table.Panel().title("Alarms").datasource(SOURCE).span(24).height(6).override_by_name("Why", [link])
    for name in ("Priority", "Tag", "Kind", "How sure"):
        panel.override_by_name(name, [model.DynamicConfigValue(id_val="custom.width", value=120)])
    panel.with_transformation(model.DataTransformerConfig(id_val="organize", options=options))
    return panel.with_target(query(series).instant().format(PromQueryFormat.TABLE).ref_id("A"))


def variable(name: str, series: str, *, many: bool = False) -> dashboard.QueryVariable:
    choice = dashboard.QueryVariable(name).datasource(SOURCE).query(f"label_values({series}, {name})")
    choice.refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED).sort(model.VariableSort.ALPHABETICAL_ASC)
    if many:
        choice.multi(True).include_all(True).current(model.VariableOption(text="All", value="$__all"))
    return choice


def board(name: str, variables: list[dashboard.QueryVariable], panels: list) -> dashboard.Dashboard:
    """Text among the `panels` heads a row."""
    page = dashboard.Dashboard(f"plantwatch: {name}").uid(f"plantwatch-{name}").tags(["plantwatch"])
    page.refresh("30s").time("now-6h", "now").tooltip(model.DashboardCursorSync.CROSSHAIR)
    for each in variables:
        page.with_variable(each)
    for number, panel in enumerate(panels, start=1):
        page.with_row(dashboard.Row(panel).id(number)) if isinstance(panel, str) else page.with_panel(panel.id(number))
    return page


def rate(counter: str, selector: str) -> str:
    return f"rate(plantwatch_{counter}_total{{{selector}}}[$__rate_interval])"


def or_zero(expression: str) -> str:
    """For series that are absent while all is well. With no agent to ask, the answer stays unknown."""
    return f"{expression} or on () 0 * sum(plantwatch_build_info{{{AGENTS}}})"


def checked(series: str) -> str:
    """Without the figures that are only remembered."""
    return f"({series} unless on ({TAG}) plantwatch_unchecked == 1)"


def cycle_time(selector: str) -> str:
    return f"{rate('cycle_seconds', selector)} / {rate('cycles', selector)}"


def fleet() -> dashboard.Dashboard:
    agent = "{{instance}}"
    endpoint = "{{instance}} {{endpoint}}"
    links = query(f"plantwatch_endpoint_up{{{AGENTS}}}", endpoint)
    outside = f"max by ({TAG}) (plantwatch_out_of_tolerance{{{AGENTS}}}) == 1"
    days_left = f"min by ({TAG}) (plantwatch_tolerance_left_seconds{{{AGENTS}}}) / 86400"
    days_to_due = f"min by ({TAG}) (plantwatch_due_timestamp_seconds{{{AGENTS}}} - time()) / 86400"
    panels = [
        "Needs you now",
        count("Alarms standing", f"sum(plantwatch_incidents{{{AGENTS}}})", RED),
        count("Not acknowledged", f'sum(plantwatch_alarms{{{AGENTS},state=~"unacknowledged|returned"}})', RED),
        count("Agents gone", f"sum(1 - up{{{AGENTS}}})"),
        count("Agents stalled", f"sum(plantwatch_stalled{{{AGENTS}}})"),
        count("Sections whose flags are old", f"sum(plantwatch_unwritten{{{AGENTS}}})"),
        count("Notifications failing", or_zero(f"sum(plantwatch_destination_failing{{{AGENTS}}})")),
        alarms(),
        "Falling due",
        count("Out of tolerance", or_zero(f"count({outside})"), BLUE).span(8),
        count("Leaving tolerance", or_zero(f"count({days_left})"), BLUE).span(8),
        count("Due within a week", or_zero(f"count({days_to_due} < 7)"), BLUE).span(8),
        listing("Tags out of tolerance", outside),
        listing("Days left in tolerance", days_left),
        listing("Days to the next calibration", f"bottomk(20, {days_to_due})"),
        listing(
            "Offset over its standard error",
            f"topk(20, max by ({TAG}) (abs({checked(f'plantwatch_offset{{{AGENTS}}}')}) / plantwatch_offset_error))",
        ),
        "Not being watched",
        count("Links down", f"sum(1 - plantwatch_endpoint_up{{{AGENTS}}})"),
        count("Tags not being read", or_zero(f"sum(plantwatch_unreadable{{{AGENTS}}})")),
        count("Sections with no data", f'sum(plantwatch_state{{{AGENTS},state="no-data"}})'),
        count("Starting or suspended", f'sum(plantwatch_state{{{AGENTS},state=~"starting|suspended"}})', PALE),
        count("Tags not checked", f"sum(plantwatch_unchecked{{{AGENTS}}})", PALE),
        count("Outside the training range", f"sum(plantwatch_extrapolating{{{AGENTS}}})", PALE),
        listing("Not being read", f"sum by (instance, endpoint, tag) (plantwatch_unreadable{{{AGENTS}}})"),
        listing("Sections that are not ok", f'sum without (job) (plantwatch_state{{{AGENTS},state!="ok"}}) == 1'),
        listing("Not checked", f"sum by ({TAG}) (plantwatch_unchecked{{{AGENTS}}}) == 1"),
        listing(
            "Poorly watched: smallest error found",
            f"max by ({TAG}) (plantwatch_detectable{{{AGENTS}}} and plantwatch_poorly_watched)",
        ),
        "The agents",
        count("OPC UA servers down", or_zero(f"sum(1 - plantwatch_server_up{{{AGENTS}}})")).span(12),
        count("Side jobs failing", f"sum(plantwatch_observers_failing{{{AGENTS}}} + plantwatch_state_unsaved)").span(
            12
        ),
        trend("Sections by state", "none", query(f"sum by (state) (plantwatch_state{{{AGENTS}}})", "{{state}}")),
        trend("Alarms by state", "none", query(f"sum by (state) (plantwatch_alarms{{{AGENTS}}})", "{{state}}")),
        timeline("Links", links, ("down", AMBER), ("up", GREY)),
        trend("Failed writes", "cps", query(rate("write_failures", AGENTS), endpoint)),
        trend("Slowest mean cycle", "s", query(f"max by (instance) ({cycle_time(AGENTS)})", agent)),
        trend("Skipped cycles", "cps", query(f"sum by (instance) ({rate('overruns', AGENTS)})", agent)),
        trend(
            "Longest delay of verdicts", "s", query(f"max by (instance) (plantwatch_delay_seconds{{{AGENTS}}})", agent)
        ),
        trend("Failures in sections", "cps", query(f"sum by (instance) ({rate('section_failures', AGENTS)})", agent)),
        trend("Log lines lost", "cps", query(or_zero(rate("log_lines_lost", AGENTS)), agent)),
        trend("CPU, of one core", "percentunit", query(rate("process_cpu_seconds", AGENTS), agent)),
        trend("Memory", "bytes", query(f"plantwatch_process_resident_memory_bytes{{{AGENTS}}}", agent)),
        listing("Highest scores", f"topk(10, max by (instance, section) (plantwatch_score{{{AGENTS}}}))"),
        listing("Reloads refused", f"sum by (instance) (plantwatch_reload_failed{{{AGENTS}}})"),
        listing("Versions", f"count by (instance, version) (plantwatch_build_info{{{AGENTS}}})"),
    ]
    return board("fleet", [variable("instance", 'up{job="plantwatch"}', many=True)], panels)


def section() -> dashboard.Dashboard:
    def series(metric: str, legend: str = "{{tag}}", also: str = "") -> prometheus.Dataquery:
        return query(f"plantwatch_{metric}{{{SECTION}{also}}}", legend)

    codes = (f'{code} * sum(plantwatch_state{{{SECTION},state="{name}"}})' for code, name in enumerate(STATE_COLOURS))
    score = trend("Score: above 1 is abnormal", "none", series("score", "score")).thresholds(coloured_from(1, RED))
    score.thresholds_style(LIMIT_LINE)
    tag = ',tag=~"$tag"'
    readings = trend(
        "$tag", "none", series("reading", "Reading", tag), series("expected", "Expected by the model", tag)
    )
    offset = checked(f"plantwatch_offset{{{SECTION}}}")
    share = trend(
        "Offset as a share of the tolerance", "percentunit", query(f"abs({offset}) / plantwatch_tolerance", "{{tag}}")
    )
    share.thresholds(coloured_from(1, BLUE)).thresholds_style(LIMIT_LINE)
    panels = [
        timeline("State", query(" + ".join(codes), "state"), *STATE_COLOURS.items()),
        timeline("Flags", series("fault"), ("clear", GREY), ("flagged", RED)),
        score,
        trend("Fault size, in the tag's unit", "none", series("fault_size")),
        timeline("Coverage", series("unchecked"), ("checked", GREY), ("not checked", AMBER)),
        timeline("Training range", series("extrapolating", "inputs"), ("inside", GREY), ("outside", AMBER)),
        trend("Offset, in the tag's unit", "none", query(offset, "{{tag}}")),
        share,
        trend("Smallest error that would be found", "none", series("detectable")),
        trend(
            "Days left in tolerance",
            "none",
            query(f"plantwatch_tolerance_left_seconds{{{SECTION}}} / 86400", "{{tag}}"),
        ),
        timeline("Written tags", series("unwritten", "writes"), ("current", GREY), ("stale", AMBER)),
        trend("Delay of verdicts", "s", series("delay_seconds", "delay")),
        trend("Alarms by state", "none", series("alarms", "{{state}}")),
        trend("Spikes", "cps", query(rate("spikes", SECTION), "{{tag}}")),
        trend("Mean cycle", "s", query(cycle_time(SECTION), "cycle"), series("period_seconds", "period")),
        trend("Skipped cycles", "cps", query(rate("overruns", SECTION), "skipped")),
        readings.repeat("tag").repeat_direction("h").max_per_row(2).span(24),
    ]
    variables = [
        variable("instance", 'plantwatch_build_info{job="plantwatch"}'),
        variable("section", 'plantwatch_state{job="plantwatch",instance="$instance"}'),
        variable("tag", f"plantwatch_unchecked{{{SECTION}}}", many=True),
    ]
    return board("section", variables, panels)


def write(folder: Path) -> None:
    for build in (fleet, section):
        plain = json.loads(JSONEncoder().encode(build().build()))
        (folder / f"{build.__name__}.json").write_text(json.dumps(plain, indent=2, sort_keys=True) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "dashboards")
