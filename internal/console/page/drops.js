import {$, draw, h} from './dom.js';
import {count, exact, parseTime, sentence, stamp} from './units.js';

// One DROP SCHEMA can be thousands of tables, which would stall the page.
const most = 500;

export const dropKey = d => JSON.stringify([d.node, d.timeline, d.lsn, d.kind, d.database, d.name]);
export const describe = d => `${d.kind} ${d.name}`;
export const newest = report => report?.drops.slice(-most).reverse() ?? [];

function row(d, chosen) {
  const t = parseTime(d.time), key = dropKey(d);
  const size = d.rows ? count(d.rows, 'row') : d.partitions && count(d.partitions.length, 'partition');
  return h('tr.' + (key === chosen ? 'chosen' : ''), {'data-key': key, 'data-drop': key},
    h('td', {}, h('time', {title: exact(t)}, stamp(t))),
    h('td.what', {}, h('span.kind', {}, d.kind), ' ', h('bdi.mono', {}, d.name), size && h('span.quiet', {}, ' ', size)),
    h('td', {}, d.node, h('span.quiet', {}, ' / ', h('bdi', {}, d.database || 'unknown'))),
    h('td.act', {}, h('button', {'aria-label': 'Choose the moment before ' + describe(d)}, 'Choose')));
}

// undo shows the command for the chosen drop, or else for the newest.
function undo(report, drops, chosen) {
  const d = drops.find(d => dropKey(d) === chosen) ?? drops[0];
  const found = d && report.undo?.find(u => u.node === d.node && u.timeline === d.timeline && u.xid === d.xid);
  return found && h('p.undo', {'data-key': 'undo'},
    h('span.quiet.line', {}, 'To undo ', h('bdi', {}, describe(d)), ' on the live server, see the plan in a shell, and then leave --dry-run out:'),
    h('code', {}, found.command));
}

export function drawDrops(feed, chosen) {
  const report = feed.value, drops = newest(report);
  draw($('searched'), report && `stored WAL searched at ${stamp(parseTime(report.searched)).slice(11)} UTC`);
  draw($('drops'),
    feed.error && h('p.error', {}, sentence(feed.error)),
    !report && !feed.error && h('p.quiet', {}, 'Searching the archive…'),
    report && !drops.length && h('p.quiet', {}, 'Nothing was dropped, emptied or changed in bulk in this period.'),
    drops.length > 0 && h('div.scroll', {}, h('table', {},
      h('thead', {}, h('tr', {}, ['Time, UTC', 'What', 'Node / database'].map(title => h('th', {}, title)), h('td', {}))),
      h('tbody', {}, drops.map(d => row(d, chosen))))),
    undo(report, drops, chosen),
    report?.drops.length > most && h('p.quiet', {}, `These are the last ${most} of ${report.drops.length}; tidemark drops lists them all.`),
    report?.notes?.map(note => h('p.quiet', {}, sentence(note))));
}
