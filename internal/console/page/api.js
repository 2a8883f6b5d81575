// The token is kept for this tab only, and unlike a cookie goes to no other port.

export const token = () => sessionStorage.getItem('token');
export const setToken = value => sessionStorage.setItem('token', value);

// takeToken moves a token out of the address bar, where a shared screen shows it.
export function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get('token');
  if (given) {
    setToken(given);
    history.replaceState(null, '', location.pathname);
  }
}

export async function call(method, path, body) {
  const used = token();
  let response;
  try {
    response = await fetch('api/' + path, {
      method, body: body && JSON.stringify(body),
      headers: {'Authorization': 'Bearer ' + used, 'Content-Type': 'application/json'},
    });
  } catch {
    throw new Error('the console does not answer; check that it and any tunnel are still running');
  }
  if (response.status === 401 && used === token()) {
    sessionStorage.removeItem('token');
    dispatchEvent(new Event('refused'));
  }
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

// Feed keeps one resource up to date, and its last value through a failure.
export class Feed {
  value = null;
  error = null;
  received = 0;
  #round = 0;
  #timer;

  constructor(path, pause, changed) {
    Object.assign(this, {path, pause, changed});
  }

  // refresh asks at once. The answer to any earlier request is then out of date.
  async refresh() {
    const round = ++this.#round;
    clearTimeout(this.#timer);
    if (!token() || document.hidden && this.value) return;
    const result = await call('GET', this.path()).then(
      value => ({value, error: null, received: Date.now()}),
      error => ({error: error.message}));
    if (round !== this.#round) return;
    Object.assign(this, result);
    this.#timer = setTimeout(() => this.refresh(), this.pause());
    this.changed();
  }
}
