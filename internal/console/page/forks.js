import {call} from './api.js';
import {$, draw, h, onClick} from './dom.js';
import {bytes, duration, parseTime, second, sentence, stamp} from './units.js';

const tones = {CREATING: 'busy', CLONING: 'busy', ACTIVE: 'good', CREATE_FAILED: 'bad', DISABLING: 'warn', DISABLED: ''};
const making = f => f.state === 'CREATING' || f.state === 'CLONING';
const failures = new Map(); // of deletions, by fork

export const busy = f => !f.elsewhere && !f.orphaned && (making(f) || f.state === 'DISABLING' || f.nodes?.some(n => n.fill?.state === 'filling'));

function progress(n) {
  const p = n.phases?.at(-1);
  if (!p) return h('span.quiet', {}, 'waiting');
  const amount = p.total > 0 ? `${bytes(p.done)} of ${bytes(p.total)}` : duration(p.seconds * second);
  return h('span.progress', {},
    h('progress', {'aria-label': `${n.name}: ${p.phase}`, ...p.total > 0 && {max: p.total, value: p.done}}),
    h('span.quiet', {}, `${p.phase}, ${amount}`));
}

const fillStates = {'filling': 'filling', 'on-demand': 'fetching only what is asked for', 'unmounted': 'not mounted', 'broken': 'its daemon has died'};

// server shows how to reach an active fork's node, and how full an instant one is.
function server(n, f) {
  const fill = n.fill?.state !== 'full' && n.fill;
  return [
    h('code', {title: n.pgdata}, n.dsn || 'not started'),
    fill && h('span.progress', {},
      h('progress', {'aria-label': `${n.name}: how full it is`, max: fill.total, value: fill.done}),
      h('span.quiet', {}, `${bytes(fill.done)} of ${bytes(fill.total)}, ${fillStates[fill.state]}`)),
    n.fill?.state === 'full' && h('span.quiet.line', {}, 'Full: it no longer needs the repository.'),
    fill?.error && h('span.error.line', {}, sentence(fill.error)),
    (n.running === false || fill?.state === 'broken') && h('span.quiet.line', {}, 'It is not running. Start it with ', h('code', {}, 'tidemark forks start ' + f.name)),
  ];
}

function facts(f, now) {
  const reached = f.target_time && stamp(parseTime(f.target_time)) + ' UTC', asked = parseTime(f.target);
  return [
    Number.isNaN(asked) ? sentence(f.target) + (reached ? `: ${reached}` : '') : `As of ${stamp(asked)} UTC`,
    f.expires && f.state === 'ACTIVE' && `expires in ${duration(parseTime(f.expires) - now)}`,
    f.elsewhere && `made by ${f.owner.user} on ${f.owner.host}`,
  ].filter(Boolean).join(' · ');
}

function entry(f, now) {
  const error = failures.get(f.id) ?? f.error;
  return h('li.fork', {'data-key': f.id},
    h('div.heading', {}, h('strong', {}, f.name), h('span.badge.' + tones[f.state], {}, f.state), h('span.quiet.facts', {}, facts(f, now)),
      !f.elsewhere && h('button', {'data-delete': f.id, 'aria-label': 'Delete ' + f.name}, 'Delete')),
    error && h('p.error', {}, sentence(error)),
    f.orphaned && h('p.error', {}, 'Its process has died. The console takes it up within 5 minutes; tidemark forks reconcile does so now.'),
    (making(f) || f.state === 'ACTIVE') && h('dl', {}, (f.nodes ?? []).map(n =>
      [h('dt', {}, n.name), h('dd', {}, making(f) ? progress(n) : server(n, f))])),
    f.notes?.map(note => h('p.quiet', {}, sentence(note))));
}

export function drawForks(feed, now) {
  const forks = feed.value?.forks.filter(f => f.state !== 'DISABLED').reverse();
  draw($('forks'),
    feed.error && h('p.error', {}, sentence(feed.error)),
    forks?.length === 0 && h('p.quiet', {}, 'There are no forks.'),
    forks?.length > 0 && h('ul', {}, forks.map(f => entry(f, now))),
    feed.value?.notes?.map(note => h('p.quiet', {}, sentence(note))));
}

export function offerDeleting(feed) {
  let id; // not the name, which another fork may have by the time of the answer
  onClick($('forks'), '[data-delete]', button => {
    const f = feed.value.forks.find(f => f.id === button.dataset.delete);
    id = f.id;
    draw($('confirm-title'), `Delete ${f.name}?`);
    draw($('confirm-places'), f.nodes.map(n => h('li', {}, n.machine && n.machine + ':', n.pgdata)));
    $('confirm').showModal();
  });
  $('keep').addEventListener('click', () => $('confirm').close());
  $('delete').addEventListener('click', async () => {
    const doomed = id;
    $('confirm').close();
    failures.delete(doomed);
    const deleting = call('DELETE', 'forks/' + encodeURIComponent(doomed)).catch(error => failures.set(doomed, error.message));
    feed.refresh();
    await deleting;
    feed.refresh();
  });
}
