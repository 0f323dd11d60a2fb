// Requests to the server, each with the token of the page's own address.

const token = new URLSearchParams(location.search).get("token");

export function url(path, parameters = {}) {
  return `${path}?${new URLSearchParams({ ...parameters, token })}`;
}

export function get(path, parameters) {
  return request(url(path, parameters));
}

export function post(path, body = {}) {
  const headers = { "Content-Type": "application/json" };
  return request(url(path), { method: "POST", headers, body: JSON.stringify(body) });
}

async function request(address, options) {
  const outcome = options ? "This decision was not saved." : "Earlier decisions are saved.";
  const response = await fetch(address, options).catch(() => {
    throw new Error(`The review has stopped. ${outcome}`);
  });
  if (response.status === 403) {
    throw new Error(`The review was started again: open the address that it printed. ${outcome}`);
  }
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(answer.error ?? `The server answered ${response.status}.`);
  return answer;
}
