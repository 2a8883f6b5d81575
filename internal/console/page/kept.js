import {$, draw, h} from './dom.js';
import {exact, parseTime, stamp} from './units.js';

// moments joins the records of one moment, which may be a week's, a month's and a pin at once. The newest is first.
function moments(status) {
  const byBackup = new Map();
  for (const k of status.kept ?? []) byBackup.set(k.backup, [...byBackup.get(k.backup) ?? [], k]);
  return [...byBackup.values()].reverse();
}

function row(records) {
  const [{backup, time}] = records, t = parseTime(time);
  const usable = records.some(k => k.usable);
  return h('tr', {'data-key': backup},
    h('td', {}, h('time', {title: exact(t)}, stamp(t))),
    h('td.what', {}, records.map(k => [h('span.kind', {}, k.reason), ' ', h('bdi.quiet', {}, k.period ?? k.note ?? ''), ' '])),
    h('td.mono', {}, backup),
    h('td.act', {}, usable
      ? h('button', {'data-kept': time, 'aria-label': 'Choose the end of backup ' + backup}, 'Choose')
      : h('span.badge.bad', {}, 'not usable')));
}

export function drawKept(status) {
  const all = moments(status);
  $('keeping').hidden = !all.length;
  draw($('kept'), h('div.scroll', {}, h('table', {},
    h('thead', {}, h('tr', {}, ['Recovers to, UTC', 'Why', 'Backup'].map(title => h('th', {}, title)), h('td', {}))),
    h('tbody', {}, all.map(row)))));
}
