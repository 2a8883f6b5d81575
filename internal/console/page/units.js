// Times are microseconds since 1970, as exact as the window's ends, and in UTC.

export const second = 1e6;

// parseTime takes RFC 3339, or the same with a space, no seconds or no zone. It
// returns NaN for anything else.
export function parseTime(text) {
  const m = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(?::(\d\d)(?:\.(\d+))?)? ?(?:Z|UTC|([-+])(\d\d)(?::?(\d\d))?)?$/i.exec(text.trim());
  if (!m) return NaN;
  const wall = `${m[1]}T${m[2]}:${m[3] ?? '00'}`;
  const ms = Date.parse(wall + 'Z');
  if (Number.isNaN(ms) || !new Date(ms).toISOString().startsWith(wall)) return NaN; // such as 30 February
  const east = m[5] ? Number(m[5] + 1) * (m[6] * 3600 + (m[7] ?? 0) * 60) : 0;
  return ms * 1000 + Number((m[4] ?? '').padEnd(6, '0').slice(0, 6)) - east * second;
}

export const stamp = t => new Date(Math.floor(t / 1000)).toISOString().slice(0, 19).replace('T', ' ');
export const exact = t => stamp(t) + (t % second ? '.' + String(t % second).padStart(6, '0') : '');
export const rfc3339 = t => exact(t).replace(' ', 'T') + 'Z';

// windows returns the periods of a formation or a node, oldest first.
export function windows(of) {
  return [...of.earlier_windows ?? [], ...of.earliest ? [of] : []].map(p => ({from: parseTime(p.earliest), to: parseTime(p.latest)}));
}

// recent leaves out the periods that are merely what is left around old, kept backups.
export function recent(status, periods) {
  const oldest = Math.min(...status.nodes.flatMap(n => n.backups.filter(b => !b.trimmed).map(b => parseTime(b.finished))));
  return periods.filter(p => p.to >= oldest);
}

export const contains = (periods, t) => periods.some(p => p.from <= t && t <= p.to);

// inner rounds a period inwards, so that its ends can be recovered as shown.
export function inner(p) {
  const from = Math.ceil(p.from / second) * second, to = Math.floor(p.to / second) * second;
  return from <= to ? {from, to} : p;
}

export const span = p => `${exact(inner(p).from)} to ${exact(inner(p).to)}`;

// nearest returns the recoverable time that is closest to t.
export function nearest(periods, t) {
  const times = periods.map(inner).map(p => Math.min(p.to, Math.max(p.from, Math.round(t / second) * second)));
  return times.reduce((a, b) => Math.abs(b - t) < Math.abs(a - t) ? b : a);
}

export function duration(micros) {
  const s = Math.max(0, Math.round(micros / second));
  const parts = [[Math.floor(s / 86400), 'd'], [Math.floor(s / 3600) % 24, 'h'], [Math.floor(s / 60) % 60, 'min'], [s % 60, 's']];
  const first = parts.findIndex(([n]) => n > 0);
  return first < 0 ? '0 s' : parts.slice(first, first + 2).filter(([n]) => n > 0).map(part => part.join(' ')).join(' ');
}

export function bytes(n) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, n)) / 10));
  return `${(n / 1024 ** power).toFixed(power ? 1 : 0)} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`;
}

export const count = (n, word) => `${n.toLocaleString('en')} ${word}${n === 1 ? '' : 's'}`;
export const sentence = text => text.charAt(0).toUpperCase() + text.slice(1);
