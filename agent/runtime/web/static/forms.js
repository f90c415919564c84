// What a button does. A form is a dialog outside the part that is updated, so nothing that is typed can be lost.
import { Refusal, send } from "./agent.js";
import { element } from "./dom.js";

const NO_ANSWER = "The agent did not answer, so this may not have been done. Try again.";
const INPUTS = {
  name: { autocomplete: "username", autocapitalize: "none", required: true },
  password: { type: "password", autocomplete: "current-password", required: true },
  note: { maxlength: 1000 },
};

const randomId = () => [...crypto.getRandomValues(new Uint8Array(6))].map((byte) => byte.toString(16).padStart(2, "0")).join("");
const hinted = (hint) => hint && element("small", {}, hint);

function field({ name, label, hint, choices, chosen }) {
  if (!choices.length) {
    const attributes = { name, autocomplete: "off", ...INPUTS[name] };
    return element("label", {}, element("b", {}, label), hinted(hint), element(name === "note" ? "textarea" : "input", attributes));
  }
  return element("fieldset", {}, element("legend", {}, label), choices.map(([value, text, meaning]) =>
    element("label", { class: "choice" },
      element("input", { type: "radio", name, value, required: true, checked: value === chosen }),
      element("span", {}, text, hinted(meaning)))));
}

export const reasonOf = (error) => (error instanceof Refusal ? error.message : NO_ANSWER);

// Gives the agent's answer, or nothing if the person gives up.
function ask(button, logIn) {
  const id = randomId();
  const problem = element("p", { class: "problem", role: "alert" });
  const submit = element("button", { class: "main" }, button.label);
  const cancel = element("button", { type: "button" }, "Cancel");
  const form = element("form", {}, element("h2", {}, button.title), button.text && element("p", {}, button.text),
    button.fields.map(field), problem, element("div", { class: "controls" }, submit, cancel));
  const dialog = element("dialog", { "aria-label": button.title }, form);
  let answer;
  let busy = false;
  cancel.addEventListener("click", () => dialog.close());
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    problem.textContent = "";
    try {
      answer = await sendAsUser(button, { id, ...Object.fromEntries(new FormData(form)) }, logIn);
      if (answer) dialog.close();
    } catch (error) {
      problem.textContent = reasonOf(error);
      problem.scrollIntoView({ block: "nearest" });
    }
    busy = false;
  });
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => {
    dialog.remove();
    resolve(answer);
  }));
}

async function sendAsUser(button, fields, logIn) {
  const once = () => send(button.action, { ...button.given, ...fields });
  try {
    return await once();
  } catch (error) {
    if (error.status !== 401 || !logIn) throw error;
    return (await ask(logIn)) && once();
  }
}

export const press = (button, logIn) => (button.title ? ask(button, logIn) : sendAsUser(button, {}, logIn));
