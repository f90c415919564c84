// Whatever comes from the agent enters the page as a text node. The content security policy forbids any other way.
const POLL_MS = 1000;
const LOST_MS = 6000;
const VALVE_KINDS = ["shifted", "stuck", "short-of-travel", "passing", "stiction"];
const PLOT = { left: 52, top: 4, width: 246, height: 84 };
const TONES = { fault: "fault", "no-data": "blind" };

const STANDINGS = { failed: "fault", "out of tolerance": "fault", offset: "blind", "leaving tolerance": "blind", due: "blind",
  "out of service": "blind" };

const view = { search: "", state: "", page: 1 };
let heardAt = null;
let latestRequest = 0;
let timer;

const byId = (id) => document.getElementById(id);
const number = (value, digits = 4) => String(Number(value.toPrecision(digits)));
const timeOfDay = (seconds) => new Date(seconds * 1000).toLocaleTimeString([], { hourCycle: "h23" });
const moment = (seconds) =>
  `${new Date(seconds * 1000).toLocaleDateString([], { month: "short", day: "numeric" })} ${timeOfDay(seconds)}`;
const inHash = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
const percent = (probability) => (probability > 0.99 ? "over 99%" : `${Math.round(100 * probability)}%`);

function element(name, className, ...children) {
  const node = document.createElement(name);
  node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

function shape(name, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

function button(className, action, pressed, ...children) {
  const node = element("button", className, ...children);
  node.addEventListener("click", action);
  if (pressed !== null) node.setAttribute("aria-pressed", pressed);
  return node;
}

// Only what has changed is replaced, so that clicks, focus and selected text outlast an update.
function fill(id, nodes, empty = "") {
  const parent = byId(id);
  if (!nodes.length) nodes = [element("p", "soft", empty)];
  nodes.forEach((node, index) => {
    const old = parent.children[index];
    if (!old) parent.append(node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (parent.children.length > nodes.length) parent.lastChild.remove();
}

function change(settings) {
  Object.assign(view, { page: 1 }, settings);
  refresh();
}

function choose(section) {
  location.hash = new URLSearchParams({ section });
}

function tell({ section, raised, opened_as }) {
  location.hash = new URLSearchParams({ section, raised: raised.toFixed(6), opened_as });
}

function countTile([state, count]) {
  const toggle = () => change({ state: view.state === state ? "" : state });
  return button((count && TONES[state]) || "", toggle, view.state === state, element("b", "", String(count)), state);
}

function sectionRow(section, selected) {
  const note = (tone, text) => element("span", tone, text);
  const unchecked = section.unchecked.filter((tag) => !section.out_of_service.includes(tag));
  return button("row", () => choose(section.name), section.name === selected,
    note("", section.name),
    note(TONES[section.state] ?? "", section.state),
    section.trouble && note("blind", section.trouble),
    section.flags.length && note("fault", `Flagged: ${section.flags.join(", ")}`),
    section.out_of_service.length && note("blind", `Out of service: ${section.out_of_service.join(", ")}`),
    unchecked.length && note("blind", `Not checked: ${unchecked.join(", ")}`),
    section.poorly_watched.length && note("blind", `Only large faults are seen on: ${section.poorly_watched.join(", ")}`),
    section.saturated.length && note("blind", `Saturated: ${section.saturated.join(", ")}`),
    section.extrapolating && note("blind", "Outside the range seen in training"));
}

function linkRow(link) {
  return element("div", "row",
    element("span", "", link.name),
    element("span", link.up ? "" : "blind", link.up === null ? "connecting" : link.up ? "up" : "down"),
    link.write_failures && element("span", "blind", `Failed writes since the start: ${link.write_failures}`));
}

function destinationRow({ name, waiting, sent, dropped, trouble }) {
  return element("div", "row",
    element("span", "", name),
    element("span", trouble ? "blind" : "", trouble ? "failing" : `${sent} sent`),
    trouble && element("span", "blind", `${waiting} waiting. Last attempt: ${trouble}`),
    dropped && element("span", "blind", `Dropped since the start: ${dropped}`));
}

function historyRow(entry) {
  return element("div", "row",
    element("span", "", `${entry.subject || "Section"}: ${entry.event}`),
    element("span", "soft", moment(entry.time)),
    element("span", "soft", `${entry.section}, by ${entry.by}`),
    entry.note && element("span", "soft", entry.note));
}

function alarmCard(alarm) {
  const fact = (name, text) => text && element("div", "", element("dt", "", name), element("dd", "", text));
  const share = ({ name, probability }) => (probability === null ? name : `${name} (${percent(probability)})`);
  const error = alarm.size_error === null ? "" : ` ± ${number(alarm.size_error, 2)}`;
  const loud = ["unacknowledged", "acknowledged"].includes(alarm.state);
  return element("div", `alarm${loud ? " active" : ""}${alarm.acknowledged ? "" : " new"}`,
    ...[...new Set([alarm, ...alarm.also].map((each) => each.section))].map((section) => button("", () => choose(section), null, section)),
    element("span", "soft", `${alarm.priority} priority, ${[...new Set([alarm, ...alarm.also].map((each) => each.state))].join(" and ")}`),
    button("why", () => tell(alarm), null, "Why?"),
    element("p", "", alarm.message),
    ...alarm.also.filter((each) => each.subject !== alarm.subject).map((each) => element("div", "", each.message)),
    alarm.active && element("div", "", alarm.action),
    element("dl", "",
      fact("Instrument", [alarm.description, alarm.asset && `asset ${alarm.asset}`].filter(Boolean).join(", ")),
      fact("Evidence", `${alarm.kind}, ${alarm.certainty}`),
      fact("Suspects", alarm.suspects.map(share).join(", ")),
      fact("Size", alarm.size !== null && `${number(alarm.size, 3)}${error} ${alarm.unit}`),
      fact("Tolerance", alarm.tolerance !== null && `${alarm.tolerance} ${alarm.unit}`),
      fact(VALVE_KINDS.includes(alarm.kind) ? "Position" : "True value", alarm.active && alarm.corrected !== null && `${number(alarm.corrected, 3)} ${alarm.unit}`),
      fact("Onset", moment(alarm.onset)),
      fact("Raised", moment(alarm.raised)),
      fact("Shelved until", alarm.shelved_until !== null && moment(alarm.shelved_until))));
}

function plot(tag, section) {
  const { left, top, width, height } = PLOT;
  const { times } = section;
  const label = (x, y, anchor, text) => shape("text", { x, y, "text-anchor": anchor }, text);
  const svg = shape("svg", { viewBox: "0 0 300 104", role: "img", "aria-label": `Trend of ${tag.name}` },
    shape("rect", { x: left, y: top, width, height }));
  const known = [...tag.measured, ...tag.expected].filter((value) => value !== null);
  if (!known.length) {
    svg.append(label(left + width / 2, top + height / 2, "middle", "no readings"));
    return svg;
  }
  const [low, high, first, last] = [Math.min(...known), Math.max(...known), times[0], times.at(-1)];
  const stamp = last - first > 12 * 3600 ? moment : timeOfDay;
  const x = (time) => (left + (width * (time - first)) / (last - first || 1)).toFixed(1);
  const y = (value) => (top + 5 + (height - 10) * (high > low ? (high - value) / (high - low) : 0.5)).toFixed(1);
  // A missing reading or a skipped cycle is a gap in the line.
  const joined = (values, i) => i > 0 && values[i - 1] !== null && times[i] - times[i - 1] < 1.5 * section.period_s;
  const line = (values) =>
    values.map((value, i) => (value === null ? "" : `${joined(values, i) ? "L" : "M"}${x(times[i])} ${y(value)}h0`)).join("");
  svg.append(
    shape("path", { class: "measured", d: line(tag.measured) }),
    shape("path", { class: "expected", d: line(tag.expected) }),
    ...[...new Set([low, high])].map((value) => label(left - 5, Number(y(value)) + 3, "end", number(value))),
    label(left, 101, "start", stamp(first)),
    label(left + width, 101, "end", stamp(last)));
  for (const { active, onset } of section.alarms) {
    if (active && onset >= first && onset <= last) {
      svg.append(shape("path", { class: "onset", d: `M${x(onset)} ${top}v${height}` }));
    }
  }
  return svg;
}

function trend(tag, section) {
  const [measured, expected] = [tag.measured.at(-1) ?? null, tag.expected.at(-1) ?? null];
  const flagged = section.flags.includes(tag.name);
  const unchecked = section.unchecked.includes(tag.name);
  const reading = measured === null ? "no reading" : `${number(measured)} ${tag.unit}`;
  return element("figure", flagged ? "fault" : unchecked || measured === null ? "blind" : "",
    element("figcaption", "",
      element("b", "", tag.name, flagged ? " (flagged)" : unchecked && " (not checked)"),
      element("span", "", reading, expected !== null && element("span", "soft", `, expected ${number(expected)}`))),
    tag.health.description && element("div", "soft", tag.health.description),
    plot(tag, section));
}

function within(value, error, unit) {
  if (value === null) return "";
  if (!error) return `${number(value, 3)} ${unit}`;
  const places = Math.min(Math.max(1 - Math.floor(Math.log10(error)), 0), 12);
  return `${value > 0 ? "+" : ""}${value.toFixed(places)} ± ${error.toFixed(places)} ${unit}`;
}

function standing({ status, days_left, next_due }) {
  const text = status === "leaving tolerance" ? `leaves tolerance in about ${number(days_left, 2)} days`
    : status === "due" ? `due ${next_due.slice(0, 10)}` : status;
  return element("span", STANDINGS[status] ?? "", text);
}

function workRow(item) {
  return button("row", () => choose(item.section), null,
    element("span", "", item.tag), standing(item),
    element("span", "soft", [item.description, item.section, within(item.offset, item.error, item.unit)].filter(Boolean).join(", ")));
}

function healthTable(tags) {
  const line = (cell, ...cells) => element("tr", "", ...cells.map((each) => element(cell, "", each)));
  const coverage = (item) => element("span", item.poorly_watched || item.detectable === null ? "blind" : "", item.coverage);
  return element("table", "",
    line("th", "Tag", "Status", "Offset", "Gain error", "Trend a day", "Past drifts a day", "Next due", "How well it is watched"),
    ...tags.map(({ health: item }) => line("td", element("span", "", item.tag, element("div", "soft", item.description)), standing(item), within(item.offset, item.error, item.unit),
      within(item.gain_percent, item.gain_error_percent, "%"),
      within(item.trend_per_day, item.trend_error_per_day, item.unit),
      item.calibrations.slice(-3).map((each) => within(each.drift_per_day, each.drift_error_per_day, "").trim() || "?").join(", "),
      item.next_due?.slice(0, 10), coverage(item))));
}

function pastRow(alarm) {
  return button("row", () => tell(alarm), null, element("span", "", alarm.message), element("span", "soft", moment(alarm.raised)));
}

function storyLines({ alarm, times }) {
  const [first, ...rivals] = alarm.suspects;
  const named = rivals.map(({ name, probability }) => `${name} (${percent(probability)})`);
  if (first && (alarm.one_witness || (alarm.certainty !== "definite" && !rivals.length))) named.push("a change in the process");
  return [
    alarm.message,
    alarm.kind === "stiction" && "Its output ramps while the measurement stands. Then the stem slips, and the measurement jumps.",
    alarm.witnesses.length && (VALVE_KINDS.includes(alarm.kind)
      ? `The valve's plot is its controller's output. What it does is seen from ${alarm.witnesses.join(", ")}.`
      : `It is contradicted by ${alarm.witnesses.join(", ")}, from which its true value is worked out.`),
    first && (named.length ? `Rival explanations: ${named.join(", ")}.` : "No other explanation fits."),
    !times.length && "The history holds no readings from that time.",
  ].filter(Boolean).map((text) => element("p", "", text));
}

function showStory(story) {
  byId("story").hidden = !story;
  if (!story) return;
  const around = { ...story, alarms: [{ ...story.alarm, active: true }] };
  byId("story-title").textContent = `Why ${story.alarm.section} alarmed on ${moment(story.alarm.raised)}`;
  fill("story-text", storyLines(story));
  fill("story-plots", story.tags.map((tag) => element("figure", tag.part === "suspect" ? "fault" : "",
    element("figcaption", "", element("b", "", tag.name, tag.unit && ` (${tag.unit})`), element("span", "soft", tag.part)),
    tag.description && element("div", "soft", tag.description),
    plot(tag, around))));
}

function flaggedFirst({ tags, flags }) {
  return [...tags].sort((a, b) => flags.includes(b.name) - flags.includes(a.name));
}

function noAlarms({ alarm_count, counts }) {
  if (alarm_count) return "No alarm matches the search.";
  const unwatched = counts["no-data"] + counts.starting + counts.suspended;
  return unwatched ? `No alarms, but not every section is being checked: ${unwatched} left out.` : "No alarms.";
}

function show(status, section, worklist, story) {
  showStory(story);
  fill("worklist", worklist.tags.filter((item) => item.status in STANDINGS).map(workRow), "No instrument is seen to need work.");
  fill("health", section ? [healthTable(section.tags)] : []);
  fill("past", section ? section.past_alarms.map(pastRow) : [], "None on record.");
  view.page = status.page;
  fill("counts", Object.entries(status.counts).map(countTile));
  fill("sections", status.sections.map((each) => sectionRow(each, section?.name)), "No section matches.");
  fill("links", status.links.map(linkRow));
  fill("destinations", status.destinations.map(destinationRow));
  byId("notifications").hidden = !status.destinations.length;
  fill("history", status.history.map(historyRow), "No alarm has changed since the agent started.");
  fill("alarms", status.incidents.map(alarmCard), noAlarms(status));
  fill("trends", section ? flaggedFirst(section).map((tag) => trend(tag, section)) : [], "Choose a section.");
  const listed = status.incidents.length < status.incident_count ? `${status.incidents.length} shown of ` : "";
  byId("alarms-title").textContent = `Alarms (${listed}${status.incident_count})`;
  byId("detail-title").textContent = section ? `${section.name}: ${section.state}` : "Trends";
  byId("position").textContent = `${status.page} of ${status.pages}, ${status.matches} sections`;
  byId("pager").hidden = status.pages === 1;
  byId("previous").disabled = status.page === 1;
  byId("next").disabled = status.page === status.pages;
  byId("updated").textContent = `Live, ${moment(status.time)}`;
  const trouble = Object.keys(TONES).filter((state) => status.counts[state]);
  document.title = [...trouble.map((state) => `${status.counts[state]} ${state}`), "plantwatch"].join(" · ");
  byId("notice").hidden = true;
  byId("live").hidden = false;
}

// Old verdicts are taken off the screen: greyed out, they would look like a quiet plant.
function warn(title, text) {
  byId("live").hidden = true;
  byId("notice").hidden = false;
  byId("updated").textContent = "Not live";
  if (byId("notice-title").textContent !== title) byId("notice-title").textContent = title;
  if (byId("notice-text").textContent !== text) byId("notice-text").textContent = text;
  document.title = `${title} · plantwatch`;
}

function warnLost() {
  const since = heardAt === null ? "" : ` since ${moment(heardAt / 1000)}`;
  warn("Agent lost", `No answer${since}. The state of every instrument is unknown. This page keeps trying.`);
}

async function get(route, query) {
  const response = await fetch(`api/v1/${route}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(LOST_MS) });
  if (response.status === 404 && route !== "status") return null;
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function refresh() {
  clearTimeout(timer);
  const request = ++latestRequest;
  try {
    const status = await get("status", view);
    const name = inHash().section ?? status.sections[0]?.name;
    const section = name === undefined ? null : await get("section", { name });
    const [worklist, story] = [await get("health", {}), inHash().raised ? await get("story", inHash()) : null];
    if (request !== latestRequest) return;
    heardAt = Date.now();
    if (status.cycling) show(status, section, worklist, story);
    else warn("Cycles have stopped", "The agent answers, but is not checking the plant. Read its log, and restart it.");
  } catch {
    if (request !== latestRequest) return;
    warnLost();
  }
  timer = setTimeout(refresh, POLL_MS);
}

// A tab that slept, or a request that hangs, must not leave old verdicts showing.
function checkAge() {
  if (!document.hidden && heardAt !== null && Date.now() - heardAt > LOST_MS) warnLost();
}

byId("search").addEventListener("input", (event) => change({ search: event.target.value }));
byId("previous").addEventListener("click", () => change({ page: Math.max(1, view.page - 1) }));
byId("next").addEventListener("click", () => change({ page: view.page + 1 }));
byId("close-story").addEventListener("click", () => choose(inHash().section));
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", () => {
  checkAge();
  refresh();
});
setInterval(checkAge, POLL_MS);
refresh();
