import {call} from './api.js';
import {$, draw, h} from './dom.js';
import {describe, dropKey} from './drops.js';
import {contains, exact, nearest, parseTime, recent, rfc3339, sentence, span, windows} from './units.js';

const moment = $('form').elements.moment;
let status, drop, suggested, sending, changed;

// reading is what the console has made of a typed time that is not in the page's own form.
let reading = {};

function typedTime() {
  const text = $('time').value, plain = parseTime(text);
  return Number.isNaN(plain) && reading.text === text && reading.time ? parseTime(reading.time) : plain;
}

async function readTime() {
  const text = $('time').value;
  if (!Number.isNaN(parseTime(text))) return;
  const answer = await call('GET', 'time?text=' + encodeURIComponent(text)).catch(error => ({error: error.message}));
  if (text !== $('time').value) return;
  reading = {text, ...answer};
  changed();
}

const periods = () => status ? windows(status) : [];
const length = () => periods().reduce((sum, p) => sum + p.to - p.from, 0);

// target is the chosen past time, or NaN.
export const target = () => moment.value === 'time' ? typedTime() : moment.value === 'drop' && drop ? parseTime(drop.time) : NaN;
export const chosen = () => moment.value === 'drop' && drop ? dropKey(drop) : null;

// objection says why the form cannot be sent as it is.
function objection() {
  if (!status) return 'The window is not known yet.';
  if (!periods().length) return 'Nothing can be recovered yet.';
  const offline = status.nodes.find(n => n.member && n.state === 'offline');
  if (moment.value === 'now' && offline) return `Node ${offline.name} has no running agent, so it cannot be had as of now. Choose Latest.`;
  if (moment.value === 'drop' && !drop) return 'Choose a drop on the time line or in the list.';
  if (moment.value === 'time' && Number.isNaN(target())) {
    return reading.text === $('time').value && reading.text ? sentence(reading.error) + '.' : 'Write the time like 2026-03-01 13:05:09.';
  }
  if (!Number.isNaN(target()) && !contains(periods(), target())) {
    return `That moment cannot be recovered. The window is ${recent(status, periods()).map(span).join(', and ')}.`;
  }
  if (!/^([A-Za-z0-9][\w.-]*)?$/.test($('name').value.trim())) return 'A name has letters, digits, _ . and -, and starts with a letter or digit.';
  return '';
}

function explanation() {
  switch (moment.value) {
    case 'now': return 'Every transaction acknowledged before you press the button.';
    case 'latest': return 'All that is already stored, without waiting for the agents.';
    case 'time': return ['Every transaction committed up to this time, and none after.',
      !Number.isNaN(target()) && h('span.quiet.line', {}, `${exact(target())} UTC`)];
    default: return drop && ['Just before ', h('bdi.mono', {}, describe(drop)),
      h('span.quiet.line', {}, `${exact(target())} UTC`), h('span.quiet.line', {}, `Transaction ${drop.xid} on ${drop.node}`)];
  }
}

function request() {
  const common = {name: $('name').value.trim(), ttl: $('ttl').value, instant: $('opens').value !== 'whole', no_fill: $('opens').value === 'no-fill'};
  switch (moment.value) {
    case 'time': return {...common, target_time: rfc3339(target())};
    case 'drop': return {...common, before_xid: drop.xid, node: drop.node, timeline: drop.timeline};
    default: return {...common, to: moment.value};
  }
}

// The slider runs through the periods end to end, so it has no place for a gap.
function sliderTime() {
  let left = $('slider').value / $('slider').max * length();
  const period = periods().find(p => (left -= p.to - p.from) <= 0) ?? periods().at(-1);
  return nearest([period], period.to + left);
}

function placeSlider() {
  const before = periods().reduce((sum, p) => sum + Math.max(0, Math.min(target(), p.to) - p.from), 0);
  if (Number.isFinite(before / length())) $('slider').value = before / length() * $('slider').max;
}

function edited() {
  draw($('outcome'));
  changed();
}

export function chooseTime(t) {
  if (!periods().length) return;
  moment.value = 'time';
  $('time').value = exact(nearest(periods(), t));
  edited();
}

// chooseKept takes a kept moment exactly, since the seconds around it may be gone.
export function chooseKept(t) {
  moment.value = 'time';
  $('time').value = exact(t);
  edited();
  $('form').scrollIntoView({block: 'nearest'});
}

export function chooseDrop(d) {
  drop = d;
  moment.value = 'drop';
  if (!$('name').value || $('name').value === suggested) {
    const word = (d.table || d.database).replace(/[^\w]+/g, '-').slice(0, 40).replace(/^-|-$/g, '');
    $('name').value = suggested = ['before', word, d.xid].filter(Boolean).join('-');
  }
  edited();
  $('form').scrollIntoView({block: 'nearest'});
  $('name').focus({preventScroll: true});
}

export function drawForm(about, latest) {
  status = latest;
  $('fields').disabled = !about?.dir;
  $('read-only').hidden = !about || Boolean(about.dir);
  $('when').hidden = moment.value !== 'time';
  $('submit').disabled = Boolean(sending || objection());
  if (document.activeElement !== $('slider')) placeSlider();
  $('slider').setAttribute('aria-valuetext', $('time').value);
  draw($('explain'), explanation());
  draw($('objection'), about?.dir && status && objection());
  draw($('place'), about?.dir && ['It goes under ', h('code', {}, about.dir), '. The source is left alone.']);
}

// offerForm calls redraw when the form has changed, and made when it has begun a fork.
export function offerForm(redraw, made) {
  changed = redraw;
  $('form').addEventListener('input', ({target: field}) => {
    if (field.name === 'moment' && $('name').value === suggested && moment.value !== 'drop') $('name').value = '';
    const wantsTime = field === $('slider') || field.value === 'time' && field.name === 'moment' && !$('time').value;
    if (wantsTime && periods().length) $('time').value = exact(sliderTime());
    if (field === $('time')) readTime();
    edited();
  });
  $('form').addEventListener('submit', async event => {
    event.preventDefault();
    if (sending || objection()) return;
    sending = true;
    edited();
    try {
      const fork = await call('POST', 'forks', request());
      draw($('outcome'), h('span.good', {}, `${fork.name} was begun; follow it under Forks.`));
      $('name').value = '';
    } catch (error) {
      draw($('outcome'), h('span.error', {}, sentence(error.message)));
    }
    sending = false;
    changed();
    made();
  });
}
