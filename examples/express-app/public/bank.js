// The controls and the balances.
import { byId, cell, element, numberCell } from './dom.js'

const form = byId('controls')
const money = (cents) => (cents / 100).toLocaleString('en', { minimumFractionDigits: 2 })

/** A transfer that may have gone through. Sent again unchanged, it keeps its key and cannot pay twice. */
let inDoubt

function say(text, tone = '') {
  Object.assign(byId('result'), { textContent: text, className: tone })
}

async function ask(path, init) {
  try {
    const response = await fetch(path, init)
    return { ok: response.ok, status: response.status, body: await response.json() }
  } catch {
    return { ok: false, body: { error: 'The bank did not answer.' } }
  }
}

function showAccounts(accounts) {
  const rows = accounts.map(({ id, name, points, cents }) => {
    const statement = element('a', { href: `accounts/${id}/statement.csv` }, `${id} ${name}`)
    return element('tr', {}, cell(statement), numberCell(points), numberCell(money(cents)))
  })
  byId('accounts').replaceChildren(...rows)
  for (const [first, select] of [form.from, form.to].entries()) {
    const chosen = select.value || String(accounts[first]?.id)
    const options = accounts.map(({ id, name }) => new Option(name, id, false, `${id}` === chosen))
    // Someone else's transfer must not close a list that is open.
    const same = options.map(({ text }) => text).join() === [...select.options].map(({ text }) => text).join()
    if (!same) select.replaceChildren(...options)
  }
}

form.addEventListener('submit', async (event) => {
  event.preventDefault()
  const order = JSON.stringify({
    from: Number(form.from.value),
    to: Number(form.to.value),
    cents: Number(form.cents.value),
    memo: form.memo.value,
    promo: form.promo.value || undefined,
  })
  const key = inDoubt?.order === order ? inDoubt.key : crypto.randomUUID()
  const headers = { 'Content-Type': 'application/json', 'Idempotency-Key': key }
  const { ok, status, body } = await ask('transfers', { method: 'POST', headers, body: order })

  if (ok) {
    if (inDoubt?.key === key) inDoubt = undefined
    const bonus = body.bonus ? ` Bonus: ${body.bonus}.` : ''
    say(
      `Transfer ${body.id} ${body.replayed ? 'had already ' : ''}moved ${money(body.cents)}.${bonus}`,
      'good',
    )
  } else if (status === undefined || body.outcome === 'unknown' || (inDoubt?.key === key && status >= 500)) {
    inDoubt = { order, key }
    say('This may or may not have gone through. Send it again unchanged: it cannot be paid twice.')
  } else {
    say(body.error, 'bad')
  }
})

byId('report').addEventListener('click', async () => {
  const { ok, body } = await ask('report')
  if (!ok) return say(body.error, 'bad')
  const { statements, peakConnections } = body.stats
  say(`The report ran ${statements} statements on at most ${peakConnections} connections.`, 'good')
})

byId('noise').addEventListener('change', async ({ target }) => {
  const headers = { 'Content-Type': 'application/json' }
  const { ok, body } = await ask('noise', {
    method: 'POST',
    headers,
    body: JSON.stringify({ mode: target.value }),
  })
  if (!ok) say(body.error, 'bad')
})

function followBalances() {
  const feed = new EventSource('accounts/live')
  feed.addEventListener('message', ({ data }) => showAccounts(JSON.parse(data)))
  // The browser connects again by itself after a lost link, but not after an error status.
  feed.addEventListener(
    'error',
    () => feed.readyState === EventSource.CLOSED && setTimeout(followBalances, 2000),
  )
}

followBalances()
