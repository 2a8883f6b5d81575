import {Feed, setToken, takeToken, token} from './api.js';
import {$, draw, h, onClick} from './dom.js';
import {drawDrops, dropKey, newest} from './drops.js';
import {busy, drawForks, offerDeleting} from './forks.js';
import {chooseDrop, chooseKept, chooseTime, chosen, drawForm, offerForm, target} from './form.js';
import {drawKept} from './kept.js';
import {drawSummary, problems} from './summary.js';
import {drawTimeline, timeAt} from './timeline.js';
import {parseTime, second, sentence, stamp} from './units.js';

// staleAfter is how many milliseconds without an answer are worth a warning.
const staleAfter = 30_000;

const about = new Feed(() => 'console', () => about.error ? 3000 : 60_000, render);
const status = new Feed(() => 'status', () => 3000, render);
const drops = new Feed(() => 'drops?since=' + ($('range').value ? $('range').value + 's' : 'all'), () => 5000, render);
const forks = new Feed(() => 'forks', () => forks.value?.forks.some(busy) ? 500 : 3000, render);
const feeds = [about, status, drops, forks];

function render() {
  $('login').hidden = Boolean(token());
  $('main').hidden = !token();
  if (!token()) return;

  const s = status.value, age = Date.now() - status.received;
  const now = s ? parseTime(s.time) + age * 1000 : Date.now() * 1000; // the store's clock, since the browser's may be wrong
  const read = s && stamp(parseTime(s.time)) + ' UTC';
  const trouble = status.error ?? (s && age > staleAfter && 'waiting for the repository to answer');
  $('main').classList.toggle('stale', Boolean(trouble));
  if (about.value) {
    document.title = about.value.formation + ' · Tidemark';
    draw($('formation'), about.value.formation);
    draw($('repository'), about.value.repository);
  }
  draw($('updated'), s && 'Read at ' + read);
  draw($('notices'),
    trouble && h('p.notice.bad', {}, s && h('strong', {}, `Out of date: this is as of ${read}. `), sentence(trouble)),
    s && problems(s).map(text => h('p.notice', {}, text)));
  if (s) {
    drawSummary(s, now);
    drawKept(s);
    drawTimeline({status: s, drops: newest(drops.value), now, reach: $('range').value * second || Infinity, target: target(), chosen: chosen()});
  }
  drawDrops(drops, chosen());
  drawForks(forks, now);
  drawForm(about.value, s);
}

function refresh() {
  takeToken();
  feeds.forEach(feed => feed.refresh());
  render();
}

onClick($('main'), '[data-drop], .track', (element, event) => {
  if (element.dataset.drop) chooseDrop(drops.value.drops.find(d => dropKey(d) === element.dataset.drop));
  else chooseTime(timeAt(element, event));
});
onClick($('kept'), '[data-kept]', element => chooseKept(parseTime(element.dataset.kept)));
$('range').addEventListener('change', () => {
  drops.value = null; // or a list of the last hour would pass for that of the week
  drops.refresh();
  render();
});
$('login').addEventListener('submit', event => {
  event.preventDefault();
  const given = $('token').value.trim();
  if (!/^[!-~]+$/.test(given)) return draw($('login-error'), 'A token has only ASCII letters, digits and punctuation.');
  setToken(given);
  $('token').value = '';
  refresh();
});
addEventListener('refused', () => {
  draw($('login-error'), 'That token was refused. A console that is started again has a new one.');
  render();
});
addEventListener('hashchange', refresh);
addEventListener('resize', render);
document.addEventListener('visibilitychange', refresh);
offerForm(render, () => forks.refresh());
offerDeleting(forks);
setInterval(render, 1000);
refresh();
