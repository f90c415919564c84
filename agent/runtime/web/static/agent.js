// Requests to the agent, and the session that goes with them.

const PATIENCE_MS = 20_000;
const STORED_AS = `plantwatch session ${location.pathname}`; // a proxy may serve several agents under one name
let unstored = "";

// A browser may refuse storage. The session then lasts as long as the page.
function session() {
  try {
    return localStorage.getItem(STORED_AS) ?? "";
  } catch {
    return unstored;
  }
}

function keep(token) {
  try {
    localStorage.setItem(STORED_AS, token);
  } catch {
    unstored = token;
  }
}

export class Refusal extends Error {
  constructor(status, text) {
    super(text.trim());
    this.status = status;
  }
}

async function ask(path, options, patience) {
  const headers = { "X-Plantwatch-Session": session(), ...options.headers };
  const response = await fetch(path, { ...options, headers, signal: AbortSignal.timeout(patience) });
  if (response.ok) return response.json();
  // Any other kind of answer is a proxy's, which could not reach the agent.
  if (response.headers.get("Content-Type")?.startsWith("text/plain")) throw new Refusal(response.status, await response.text());
  throw new Error(response.statusText);
}

export const screenAt = (query, patience) =>
  ask(`page/screen?${query}`, { headers: { "X-Plantwatch-Origin": location.origin } }, patience);

export async function send(action, fields) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(fields) };
  const answer = await ask(`page/${action}`, options, PATIENCE_MS);
  if ("session" in answer) keep(answer.session);
  return answer;
}
