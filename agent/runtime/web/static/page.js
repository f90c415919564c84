// Keeps the screen that the address names up to date, and takes it away when the agent is not heard.
import { Refusal, screenAt } from "./agent.js";
import { button, say, screen } from "./blocks.js";
import { byId, element, patch, setText } from "./dom.js";
import { press, reasonOf } from "./forms.js";

const POLL_MS = 1000;
const LOST_MS = 6000;
const SAID_MS = 5000;
const MS_A_LETTER = 80;
const MOST_LETTERS = 1000; // of a part of the address

let heard = null; // the last answer, and when it came
let shownAddress = null;
let latestRequest = 0;
let pollTimer;
let saidTimer;

function address() {
  const parts = [...new URLSearchParams(location.hash.slice(1))].slice(0, 8);
  return new URLSearchParams(parts.map((part) => part.map((text) => text.slice(0, MOST_LETTERS))));
}

function account({ read_only, log_in, log_out }) {
  return read_only ? element("button", { type: "button", "data-reason": read_only[1] }, read_only[0]) : button(log_out ?? log_in);
}

function show(answer, at) {
  const moved = shownAddress !== null && shownAddress !== String(at);
  shownAddress = String(at);
  patch(byId("headline"), answer.headline.map((each) => say(each, each.to)));
  patch(byId("screen"), screen(answer.screen));
  patch(byId("account"), account(answer));
  setText("updated", answer.live);
  const pressing = answer.headline.find(({ tone }) => ["alarm", "blind"].includes(tone));
  document.title = [pressing?.text, answer.screen.title, "plantwatch"].filter(Boolean).join(" · ");
  byId("notice").hidden = true;
  byId("live").hidden = false;
  if (document.activeElement !== byId("search")) {
    byId("search").value = at.get("search") ?? "";
    if (moved) document.querySelector("h1").focus({ preventScroll: true });
  }
  if (moved) scrollTo(0, 0);
}

// Old verdicts are taken off the screen: greyed out, they would look like a quiet plant.
function warn(title, text) {
  byId("live").hidden = true;
  byId("notice").hidden = false;
  setText("updated", "Not live");
  setText("notice-title", title);
  setText("notice-text", text);
  document.title = `${title} · plantwatch`;
}

function warnLost() {
  const last = heard?.answer.live ? ` Last heard: ${heard.answer.live.replace("Live, ", "")}.` : "";
  warn("Agent lost", `The state of every instrument is unknown. This page keeps trying.${last}`);
}

async function refresh() {
  clearTimeout(pollTimer);
  const [request, at] = [++latestRequest, address()];
  try {
    const answer = await screenAt(at, LOST_MS);
    if (request !== latestRequest) return;
    heard = { answer, time: Date.now() };
    if (answer.warning) warn(...answer.warning);
    else show(answer, at);
  } catch (error) {
    if (request !== latestRequest) return;
    if (error instanceof Refusal && error.status <= 500) {
      heard = { answer: {}, time: Date.now() };
      warn("This screen cannot be shown", `The state of every instrument is unknown here. ${error.message}`);
    } else warnLost();
  }
  pollTimer = setTimeout(refresh, POLL_MS);
}

// A tab that slept, or a request that hangs, must not leave old verdicts showing.
function checkAge() {
  if (!document.hidden && heard !== null && Date.now() - heard.time > LOST_MS) warnLost();
}

function tell(text) {
  clearTimeout(saidTimer);
  byId("said").textContent = text;
  saidTimer = setTimeout(() => setText("said", ""), SAID_MS + MS_A_LETTER * text.length);
}

async function act(event) {
  if (event.target.dataset.reason) tell(event.target.dataset.reason);
  const given = event.target.closest("[data-button]")?.dataset.button;
  // The second click of a double one would land on whatever has taken the button's place.
  if (!given || event.detail > 1) return;
  try {
    tell((await press(JSON.parse(given), heard.answer.log_in))?.said ?? "");
  } catch (error) {
    tell(reasonOf(error));
  }
  refresh();
}

function search({ target: { value } }) {
  const place = `#${value ? new URLSearchParams({ search: value }) : ""}`;
  history[address().has("search") ? "replaceState" : "pushState"](null, "", place);
  refresh();
}

byId("search").addEventListener("input", search);
document.addEventListener("click", act);
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", () => {
  checkAge();
  refresh();
});
setInterval(checkAge, POLL_MS);
refresh();
