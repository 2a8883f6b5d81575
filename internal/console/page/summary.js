import {$, draw, h} from './dom.js';
import {count, duration, exact, inner, parseTime, recent, second, sentence, span, windows} from './units.js';

const tile = (title, tone, headline, ...details) =>
  h('div.card.tile', {}, h('h2', {}, title), h('p.headline.' + tone, {}, headline), details.map(line => h('p.quiet', {}, line)));

function windowTile(status, now) {
  const all = windows(status), last = all.pop();
  if (!last) return tile('Window', 'bad', 'Nothing can be recovered');
  const {from, to} = inner(last);
  return tile('Window', '', [h('time', {}, exact(from)), h('span.quiet', {}, ' to '), h('time', {}, exact(to)), h('span.quiet', {}, ' UTC')],
    `${duration(to - from)} long, ending ${duration(now - last.to)} ago`,
    ...status.retention_seconds ? [`The retention is ${duration(status.retention_seconds * second)}`] : [],
    ...recent(status, all).reverse().map(p => 'Earlier: ' + span(p)));
}

function nodesTile(status) {
  const members = status.nodes.filter(n => n.member), live = members.filter(n => n.state === 'live');
  const found = problems(status).length;
  const tone = members.some(n => n.state === 'offline') ? 'bad' : live.length < members.length || found ? 'warn' : 'good';
  const details = members.filter(n => n.state !== 'live').map(n => `${n.name} is ${n.state}`);
  if (found) details.push(count(found, 'problem'));
  return tile('Nodes', tone, `${live.length} of ${members.length} live`, details.join(', ') || 'No problems');
}

function drillTile(drill, now) {
  if (!drill) return tile('Last drill', '', 'None yet', 'tidemark drill proves a recovery');
  const ago = duration(now - parseTime(drill.time)) + ' ago';
  const title = drill.cross_check ? 'Last cross-check' : 'Last drill';
  return drill.ok
    ? tile(title, 'good', 'Passed', `${ago}; it recovered in ${duration(drill.recovery_seconds * second)}`)
    : tile(title, 'bad', 'Failed', `${ago}: ${drill.error}`);
}

// A plain drill cannot find what a cross-check has, so it does not hide a failed one.
const drillToShow = status => status.last_cross_check?.ok === false ? status.last_cross_check : status.last_drill;

export function problems(status) {
  return [...status.problems ?? [], ...status.nodes.flatMap(n => n.problems.map(text => `node ${n.name}: ${text}`))].map(sentence);
}

export function drawSummary(status, now) {
  draw($('summary'), windowTile(status, now), nodesTile(status), drillTile(drillToShow(status), now));
}
