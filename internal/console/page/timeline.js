import {$, draw, h} from './dom.js';
import {describe, dropKey} from './drops.js';
import {bytes, count, duration, parseTime, recent, second, span, stamp, windows} from './units.js';

const steps = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800, 2592000, 31536000];
const tones = {live: 'good', syncing: 'warn', starting: 'warn', offline: 'bad'};

let axis;

// timeAt is the time under the pointer in a track.
export function timeAt(track, event) {
  const box = track.getBoundingClientRect();
  return axis.from + (event.clientX - box.left) / box.width * (axis.to - axis.from);
}

const percent = t => 100 * (Math.min(axis.to, Math.max(axis.from, t)) - axis.from) / (axis.to - axis.from);
const at = t => `left: ${percent(t).toFixed(2)}%`;
const shown = t => axis.from <= t && t <= axis.to;

function chooseAxis(status, drops, reach) {
  const periods = recent(status, status.nodes.flatMap(windows));
  const backups = status.nodes.flatMap(n => n.backups.filter(b => !b.trimmed).map(b => parseTime(b.finished)));
  const to = Math.max(parseTime(status.time), ...periods.map(p => p.to), ...drops.map(d => parseTime(d.time)));
  const oldest = Math.min(to - 10 * second, ...periods.map(p => p.from), ...backups);
  return {from: Math.max(to - reach, oldest - (to - oldest) / 50), to};
}

function ticks() {
  const room = Math.max(2, ($('timeline').querySelector('.ticks')?.clientWidth ?? 600) / 100);
  const step = second * (steps.find(s => (axis.to - axis.from) / (s * second) <= room) ?? steps.at(-1));
  const marks = [];
  for (let t = Math.ceil(axis.from / step) * step; t <= axis.to; t += step) {
    const day = t % (86400 * second) === 0;
    const label = day ? stamp(t).slice(0, 10) : stamp(t).slice(11, step < 60 * second ? 19 : 16);
    if (percent(t) > 3 && percent(t) < 97) marks.push(h('span', {style: at(t)}, label));
  }
  return marks;
}

function bar(kind, p, title) {
  return p.to >= axis.from && h('span.bar.' + kind, {style: `${at(p.from)}; width: ${(percent(p.to) - percent(p.from)).toFixed(2)}%`, title});
}

// bars draws periods and the gaps between them. When nothing is adding to the
// last, all the time since is a gap too.
function bars(periods, kind, word, stopped) {
  return periods.map((p, i) => {
    const until = periods[i + 1]?.from ?? (stopped && axis.to);
    return [bar(kind, p, `${word}: ${span(p)}`), until && bar('gap', {from: p.to, to: until}, `Gap: ${stamp(p.to)} to ${stamp(until)}`)];
  });
}

function backupMark(b) {
  const t = parseTime(b.finished), sound = b.usable && !b.corrupt_pages;
  const title = `Backup of ${stamp(t)}, ${[bytes(b.size), ...b.kept ?? []].join(', ')}${sound ? '' : b.usable ? ', with corrupt pages' : ', not usable'}`;
  return shown(t) && h('span.backup.' + (sound ? '' : 'unsound'), {style: at(t), title, role: 'img', 'aria-label': title});
}

function dropMark(d, chosen) {
  const t = parseTime(d.time), title = `${describe(d)} at ${stamp(t)}`;
  return shown(t) && h('button.drop', {
    style: at(t), title, 'aria-label': 'Choose the moment before ' + title, 'aria-pressed': dropKey(d) === chosen, 'data-key': dropKey(d), 'data-drop': dropKey(d),
  });
}

function health(n, now) {
  const last = n.backups.at(-1);
  return h('div.who', {title: n.agent ? `Agent on ${n.agent.host}, pid ${n.agent.pid}` : undefined},
    h('div', {}, h('strong', {}, n.name), ' ',
      n.member ? h('span.badge.' + tones[n.state], {}, n.state, n.sync && n.state === 'live' && ', sync') : h('span.badge', {}, 'left'),
      n.role && n.role !== n.name && h('span.quiet', {}, ' ', n.role)),
    h('div.quiet', {}, n.lag_seconds !== null && `lag ${duration(n.lag_seconds * second)} · `,
      last ? `backup ${duration(now - parseTime(last.finished))} ago` : 'no backup'));
}

// drawTimeline shows as far back as reach, with a line at the form's target.
export function drawTimeline({status, drops, now, reach, target, chosen}) {
  axis = chooseAxis(status, drops, reach);
  const cursor = () => shown(target) && h('span.cursor', {style: at(target), 'data-key': 'cursor'});
  const stopped = n => n.member && (n.state === 'offline' || n.state === 'starting');
  draw($('timeline'),
    h('div.lane', {},
      h('div.who', {}, h('strong', {}, 'Formation'), h('div.quiet', {}, count(status.nodes.filter(n => n.member).length, 'node'))),
      h('div.track', {}, bars(windows(status), 'window', 'Window', status.nodes.some(stopped)), cursor())),
    status.nodes.map(n => h('div.lane', {'data-key': n.name}, health(n, now),
      h('div.track', {}, bars(windows(n), 'covered', 'Coverage', stopped(n)), n.backups.map(backupMark), cursor(),
        drops.filter(d => d.node === n.name).map(d => dropMark(d, chosen))))),
    h('div.lane.scale', {}, h('div', {}), h('div.ticks', {'aria-hidden': true}, ticks())));
}
