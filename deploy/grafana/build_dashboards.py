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
GREY = "#8e8e8e"
STATE_COLOURS = {"starting": "blue", "ok": GREY, "fault": "red", "no-data": "orange", "suspended": "purple"}


def query(expression: str, legend: str = "") -> prometheus.Dataquery:
    return prometheus.Dataquery().expr(expression).legend_format(legend)


def red_from(limit: float) -> dashboard.ThresholdsConfig:
    steps = [model.Threshold(color=GREY), model.Threshold(value=limit, color="red")]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)


def count(title: str, expression: str) -> stat.Panel:
    """Instant, so that a dead agent shows as unknown and not as its last good value."""
    panel = stat.Panel().title(title).datasource(SOURCE).span(4).height(4).no_value("unknown")
    return panel.thresholds(red_from(1)).with_target(query(expression).instant().ref_id("A"))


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


def variable(name: str, series: str, *, many: bool = False) -> dashboard.QueryVariable:
    choice = dashboard.QueryVariable(name).datasource(SOURCE).query(f"label_values({series}, {name})")
    choice.refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED).sort(model.VariableSort.ALPHABETICAL_ASC)
    if many:
        choice.multi(True).include_all(True).current(model.VariableOption(text="All", value="$__all"))
    return choice


def board(name: str, variables: list[dashboard.QueryVariable], panels: list) -> dashboard.Dashboard:
    page = dashboard.Dashboard(f"plantwatch: {name}").uid(f"plantwatch-{name}").tags(["plantwatch"])
    page.refresh("30s").time("now-6h", "now").tooltip(model.DashboardCursorSync.CROSSHAIR)
    for each in variables:
        page.with_variable(each)
    for number, panel in enumerate(panels, start=1):
        page.with_panel(panel.id(number))
    return page


def rate(counter: str, selector: str) -> str:
    return f"rate(plantwatch_{counter}_total{{{selector}}}[$__rate_interval])"


def or_zero(expression: str) -> str:
    """For series that are absent while all is well. With no agent to ask, the answer stays unknown."""
    return f"{expression} or on () 0 * sum(plantwatch_build_info{{{AGENTS}}})"


def cycle_time(selector: str) -> str:
    return f"{rate('cycle_seconds', selector)} / {rate('cycles', selector)}"


def fleet() -> dashboard.Dashboard:
    agent = "{{instance}}"
    endpoint = "{{instance}} {{endpoint}}"
    links = query(f"plantwatch_endpoint_up{{{AGENTS}}}", endpoint)
    panels = [
        count("Agents gone", f"sum(1 - up{{{AGENTS}}})"),
        count("Links down", f"sum(1 - plantwatch_endpoint_up{{{AGENTS}}})"),
        count("Sections in fault", f'sum(plantwatch_state{{{AGENTS},state="fault"}})'),
        count("Sections blind", f'sum(plantwatch_state{{{AGENTS},state=~"no-data|starting"}})'),
        count("Tags unchecked", f"sum(plantwatch_unchecked{{{AGENTS}}})"),
        count("Unacknowledged alarms", f'sum(plantwatch_alarms{{{AGENTS},state=~"unacknowledged|returned"}})'),
        count("Tags unreadable", or_zero(f"sum(plantwatch_unreadable{{{AGENTS}}})")),
        count("Sections unwritten", f"sum(plantwatch_unwritten{{{AGENTS}}})"),
        count("Sections extrapolating", f"sum(plantwatch_extrapolating{{{AGENTS}}})"),
        count("Agents stalled", f"sum(plantwatch_stalled{{{AGENTS}}})"),
        count("OPC UA servers down", or_zero(f"sum(1 - plantwatch_server_up{{{AGENTS}}})")),
        count("Side jobs failing", f"sum(plantwatch_observers_failing{{{AGENTS}}} + plantwatch_state_unsaved)"),
        listing("Flagged tags and fault sizes", f"sum by (instance, section, tag) (plantwatch_fault_size{{{AGENTS}}})"),
        listing("Sections that are not ok", f'sum without (job) (plantwatch_state{{{AGENTS},state!="ok"}}) == 1'),
        listing("Unchecked tags", f"sum by (instance, section, tag) (plantwatch_unchecked{{{AGENTS}}}) == 1"),
        listing("Unreadable tags", f"sum by (instance, endpoint, tag) (plantwatch_unreadable{{{AGENTS}}})"),
        listing(
            "Calibrate next: offset over its standard error",
            f"topk(20, max by (instance, section, tag) (abs(plantwatch_offset{{{AGENTS}}}) / plantwatch_offset_error))",
        ),
        listing("Out of tolerance", f"sum by (instance, section, tag) (plantwatch_out_of_tolerance{{{AGENTS}}}) == 1"),
        listing(
            "Days left in tolerance",
            f"min by (instance, section, tag) (plantwatch_tolerance_left_seconds{{{AGENTS}}}) / 86400",
        ),
        listing(
            "Poorly watched: smallest error found",
            f"max by (instance, section, tag) (plantwatch_detectable{{{AGENTS}}} and plantwatch_poorly_watched)",
        ),
        trend("Sections by state", "none", query(f"sum by (state) (plantwatch_state{{{AGENTS}}})", "{{state}}")),
        trend("Alarms by state", "none", query(f"sum by (state) (plantwatch_alarms{{{AGENTS}}})", "{{state}}")),
        timeline("Links", links, ("down", "red"), ("up", GREY)),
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
    score = trend("Score: above 1 is abnormal", "none", series("score", "score")).thresholds(red_from(1))
    score.thresholds_style(GraphThresholdsStyleConfig().mode(GraphThresholdsStyleMode.LINE))
    tag = ',tag=~"$tag"'
    readings = trend("$tag", "none", series("reading", "measured", tag), series("expected", "expected", tag))
    panels = [
        timeline("State", query(" + ".join(codes), "state"), *STATE_COLOURS.items()),
        timeline("Flags", series("fault"), ("clear", GREY), ("flagged", "red")),
        score,
        trend("Fault size, in the tag's unit", "none", series("fault_size")),
        timeline("Coverage", series("unchecked"), ("checked", GREY), ("unchecked", "orange")),
        timeline("Training range", series("extrapolating", "inputs"), ("inside", GREY), ("outside", "orange")),
        trend("Offset, in the tag's unit", "none", series("offset")),
        trend("Smallest error that would be found", "none", series("detectable")),
        timeline("Written tags", series("unwritten", "writes"), ("current", GREY), ("stale", "orange")),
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
