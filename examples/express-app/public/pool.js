// Draws the pool from the diagnostics events that activity.ts forwards. Times are the server's.
import { byId, cell, element, numberCell } from './dom.js'

const WINDOW_MILLIS = 3000
const ROWS = 7
const HUES = [222, 28, 278, 188, 338]
const NOISY = 'noisy tenant'

let cap = 0
/** One per slot of the pool: its connection, and that connection's recent holds. */
let lanes = []
let requests = new Map()
let requestCount = 0
let greedyCount = 0
/** When the last event happened, and when it arrived. */
let latest = { at: 0, seen: 0 }
let frame

function colourOf(name) {
  if (name === NOISY) return '#e9b3ae'
  if (name === 'GET /report') return `hsl(${HUES[greedyCount++ % HUES.length]} 70% 52%)`
  return name.startsWith('POST') ? '#12a150' : '#8b95a7'
}

/** All of the noisy tenant's requests are drawn as one. */
function requestOf({ request, name, at }) {
  const id = name === NOISY ? NOISY : request
  if (!requests.has(id)) {
    const label = name === NOISY ? NOISY : `#${++requestCount} ${name}`
    const sets = { sessions: new Set(), waits: new Set(), holds: new Set() }
    requests.set(id, { label, colour: colourOf(name), start: at, peak: 0, ...sets })
  }
  return requests.get(id)
}

/** A new connection takes the lane of the one unused for longest, which the pool has likely closed. */
function laneOf(connection) {
  const lastUsed = (lane) => (lane.connection === undefined ? -1 : (lane.holds.at(-1).end ?? Infinity))
  const lane =
    lanes.find((lane) => lane.connection === connection) ??
    lanes.reduce((best, lane) => (lastUsed(lane) < lastUsed(best) ? lane : best))
  return Object.assign(lane, { connection })
}

const handlers = {
  hello({ poolSize, ...limits }) {
    cap = limits.cap
    lanes = Array.from({ length: poolSize }, () => ({ holds: [] }))
    requests = new Map()
    byId('limits').textContent = `A pool of ${poolSize} connections. No request may hold more than ${cap}.`
  },
  notice({ text }) {
    byId('notices').prepend(element('li', { title: text }, text))
    byId('notices').children[ROWS + 1]?.remove()
  },
  noise({ mode }) {
    byId('noise').querySelector(`[value=${mode}]`).checked = true
  },
  'session:start'(event) {
    const request = requestOf(event)
    if (request.end !== undefined) Object.assign(request, { start: event.at, end: undefined, peak: 0 })
    request.sessions.add(event.id)
  },
  'session:end'(event) {
    const request = requestOf(event)
    request.sessions.delete(event.id)
    if (request.sessions.size === 0) request.end = event.at
    const ended = [...requests].filter(([, request]) => request.end !== undefined)
    for (const [id] of ended.slice(0, -ROWS)) requests.delete(id)
  },
  'wait:start': (event) => requestOf(event).waits.add(event.id),
  'wait:end': (event) => requestOf(event).waits.delete(event.id),
  'connection:start'(event) {
    const request = requestOf(event)
    request.peak = Math.max(request.peak, request.holds.add(event.id).size)
    const lane = laneOf(event.connection)
    lane.holds = lane.holds.filter(({ end }) => end > event.at - WINDOW_MILLIS)
    lane.holds.push({ id: event.id, request, start: event.at })
  },
  'connection:end'(event) {
    requestOf(event).holds.delete(event.id)
    const hold = lanes.map(({ holds }) => holds.at(-1)).find((hold) => hold?.id === event.id)
    if (hold) hold.end = event.at
  },
}

function paint(node, { colour }) {
  node.style.setProperty('--colour', colour)
  return node
}

const tag = (request) => paint(element('span', { className: 'tag' }, request.label), request)

function drawLane({ connection, holds }, now) {
  const percent = (millis) => `${(100 * millis) / WINDOW_MILLIS}%`
  const bars = holds
    .filter(({ end = now }) => end > now - WINDOW_MILLIS)
    .map(({ request, start, end = now }) => {
      const bar = paint(element('i', { title: request.label }), request)
      Object.assign(bar.style, { right: percent(now - end), width: percent(end - start) })
      return bar
    })
  const last = holds.at(-1)
  const holder = last && last.end === undefined ? tag(last.request) : 'free'
  return element(
    'div',
    { className: 'lane' },
    element('span', {}, connection === undefined ? 'not used yet' : `connection ${connection}`),
    element('div', { className: 'track' }, ...bars),
    element('span', { className: 'holder' }, holder),
  )
}

function drawRequest(request) {
  const { label, holds, waits, peak, start, end } = request
  const slots = Array.from({ length: Math.min(label === NOISY ? Infinity : cap, lanes.length) }, (_, slot) =>
    paint(element('i', { className: slot < holds.size ? 'slot held' : 'slot' }), request),
  )
  const took = end === undefined ? 'running' : `${Math.round(end - start)} ms`
  return element('tr', {}, cell(tag(request)), cell(...slots), ...[peak, waits.size, took].map(numberCell))
}

/** The clock stands still while nothing runs, so that the last picture stays to be looked at. */
function draw() {
  const newestFirst = [...requests.values()].reverse()
  const running = newestFirst.filter(({ end }) => end === undefined)
  const ended = newestFirst.filter(({ end }) => end !== undefined)
  const busy = running.length > 0 && feed.readyState === EventSource.OPEN
  const now = latest.at + (busy ? performance.now() - latest.seen : 0)
  const shown = [...running, ...ended].slice(0, ROWS)
  byId('lanes').replaceChildren(...lanes.map((lane) => drawLane(lane, now)))
  byId('requests').replaceChildren(...shown.map(drawRequest))
  frame = busy ? requestAnimationFrame(draw) : undefined
}

const feed = new EventSource('activity')
feed.addEventListener('message', ({ data }) => {
  const event = JSON.parse(data)
  latest = { at: event.at, seen: performance.now() }
  handlers[event.type](event)
  frame ??= requestAnimationFrame(draw)
})
feed.addEventListener(
  'error',
  () => (byId('limits').textContent = 'The bank is not answering. Reconnecting…'),
)
