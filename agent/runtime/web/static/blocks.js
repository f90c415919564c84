// Draws what `screens/blocks.py` describes.
import { element, shape } from "./dom.js";

const SIDE = 1000;

export function say({ text, tone, to }, key = text) {
  const attributes = { class: tone ? `tone ${tone}` : undefined, href: to || undefined, "data-key": to ? key : undefined };
  return element(to ? "a" : "span", attributes, text);
}

export const button = (given) =>
  element("button", { type: "button", class: given.action, "data-key": given.action, "data-button": JSON.stringify(given) }, given.label);

function group(name, className, children) {
  return children.length > 0 && element(name, { class: className, "data-key": className }, children);
}

const facts = (given) =>
  group("dl", "facts", Object.entries(given).map(([label, text]) =>
    element("div", { "data-key": label }, element("dt", {}, label), element("dd", {}, text))));

const controls = ({ buttons, links = [] }) => group("div", "controls", [...buttons.map(button), ...links.map((each) => say(each))]);

function row(given) {
  const { key, title, to, about, status, detail } = given;
  return element("li", { "data-key": key, tabindex: given.buttons.length ? -1 : undefined },
    element(to ? "a" : "div", { class: "row", href: to || undefined },
      element("span", { class: "name" }, element("b", {}, title), about && element("span", { class: "soft" }, ` ${about}`)),
      element("span", { class: "status" }, say(status)),
      detail && element("span", { class: "detail soft" }, detail)),
    controls(given));
}

function card(given) {
  const { key, status, waiting, message, text, hints } = given;
  return element("article", { class: `card is-${status.tone}${waiting ? " waiting" : ""}`, "data-key": key, tabindex: -1 },
    element("p", { class: "state" }, say(status)),
    element("p", { class: "message" }, message),
    group("div", "text", text.map((each) => element("p", {}, each))),
    facts(given.facts),
    group("div", "hints", hints.map((each) => element("p", {}, each))),
    controls(given));
}

const percent = (at) => `${(100 * at) / SIDE}%`;
const anchor = (at) => (at === 0 ? "start" : at === SIDE ? "end" : "middle");

// Only the lines are stretched to fit, so the text has the same size on any screen.
function drawing({ title, across, down, lines }) {
  const letters = Math.max(...down.map(([, label]) => label.length), 4);
  return shape("svg", { class: `drawing letters-${Math.min(2 * Math.ceil(letters / 2), 12)}`, role: "img", "aria-label": `Plot of ${title.text}` },
    shape("svg", { viewBox: `0 0 ${SIDE} ${SIDE}`, preserveAspectRatio: "none" },
      shape("rect", { width: SIDE, height: SIDE }),
      shape("path", { class: "grid", d: down.map(([at]) => `M0 ${at}H${SIDE}`).join("") }),
      lines.map(([style, , d]) => shape("path", { class: style, d, "data-key": style }))),
    down.map(([at, label]) => shape("text", { class: "down", x: -6, y: percent(at), dy: 4, "text-anchor": "end" }, label)),
    across.map(([at, label]) => shape("text", { class: `across${at === SIDE / 2 && across.length > 1 ? " halfway" : ""}`, x: percent(at), y: "100%", dy: 16, "text-anchor": anchor(at) }, label)));
}

const legend = ({ lines }) =>
  element("p", { class: "legend" }, lines.map(([style, label]) =>
    element("span", {}, shape("svg", { viewBox: "0 0 24 12", "aria-hidden": "true" },
      shape("path", { class: style, d: { tolerance: "M0 1H24V11H0Z", doubt: "M0 1H24V11H0Z", onset: "M12 0V12", finding: "M12 0V12" }[style] ?? "M0 6H24" })), label)));

function plot(given) {
  const { key, title, about, note, empty } = given;
  return element("figure", { "data-key": key },
    element("figcaption", {},
      element("span", {}, element("b", {}, say(title)), about && element("span", { class: "soft" }, ` ${about}`)),
      element("span", { class: "soft" }, note)),
    empty ? element("p", { class: "empty soft" }, empty) : [drawing(given), legend(given)]);
}

function table([heads, ...rows]) {
  const line = (name, cells) => element("tr", {}, cells.map((each) => element(name, {}, each)));
  return element("div", { class: "scroll", "data-key": "table" }, element("table", {}, line("th", heads), rows.map((each) => line("td", each))));
}

function panel(given) {
  const { key, title, text, cards, plots, rows, wide } = given;
  return element("section", { id: `panel-${key}`, class: wide ? "wide" : undefined, "data-key": key, tabindex: -1 },
    title && element("h2", {}, title),
    group("div", "text", text.map((each) => element("p", {}, say(each)))),
    group("div", "cards", cards.map(card)),
    facts(given.facts),
    group("div", "plots", plots.map(plot)),
    group("ul", "rows", rows.map(row)),
    given.table.length > 0 && table(given.table),
    controls(given));
}

export const screen = ({ kind, title, about, panels }) =>
  element("div", { class: `screen ${kind}`, "data-key": kind },
    element("h1", { tabindex: -1 }, title, about && element("span", { class: "soft" }, ` ${about}`)),
    panels.map(panel));
