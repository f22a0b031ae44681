import assert from 'node:assert/strict'
import { after, test } from 'node:test'
import { inspect } from '../example/bank.js'
import { startExample } from '../example/spawn.js'
import { cleanup } from '../support/cleanup.js'
import { freshDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { until } from '../support/wait.js'
import { launchChromium } from './chromium.js'

const browser = await launchChromium()
after(() => browser.close())
const server = await freshDatabase()
const { balances, hold } = inspect(server)

async function openPage(t, env = {}, { live = true } = {}) {
  const bank = await startExample(t, { DATABASE_URL: server.url, ...env })
  const page = await browser.newPage()
  const problems: string[] = []
  page.on('pageerror', (error) => problems.push(error.message))
  page.on('console', (line) => line.text().includes('Content Security Policy') && problems.push(line.text()))
  page.on('request', (request) => request.url().startsWith(bank.url) || problems.push(request.url()))
  cleanup(t, async () => {
    await page.close()
    assert.deepEqual(problems, [], 'no script error and no outside asset')
  })
  if (!live) {
    const body = `data: ${JSON.stringify((await bank.get('/accounts')).body)}\n\n`
    await page.route('**/accounts/live', (route) => route.fulfill({ contentType: 'text/event-stream', body }))
  }
  await page.goto(bank.url)
  await page.getByText('A pool of').waitFor()
  await page.getByRole('link', { name: 'checking' }).waitFor()

  const click = (name) => page.getByRole('button', { name }).click()
  const holders = () => page.locator('.holder').allTextContents()
  const rowOf = (name) => page.locator('#requests tr', { hasText: name }).locator('td').allTextContents()
  return { bank, page, click, holders, rowOf }
}

test('a greedy report is drawn holding its cap, with the rest waiting and the other lanes free', async (t) => {
  const { page, click, holders, rowOf } = await openPage(t, { POOL_SIZE: '7', MAX_CONCURRENCY: '3' })
  assert.equal(await page.textContent('#limits'), 'A pool of 7 connections. No request may hold more than 3.')

  const lock = await hold(t, 'LOCK ambient_bank.transfers')
  await click('Run a greedy report')
  await until(async () => (await rowOf('/report')).slice(2).join() === '3,57,running')
  const names = (await holders()).map((holder) => holder.replace(/^#\d+ /, '')).sort()
  assert.deepEqual(names, [...Array(3).fill('GET /report'), ...Array(4).fill('free')])

  await click('Send a transfer')
  await until(async () => (await holders()).some((holder) => holder.endsWith('POST /transfers')))

  await lock.query('COMMIT')
  await until(async () => /^3,0,\d+ ms$/.test((await rowOf('/report')).slice(2).join()))
  await until(async () => (await holders()).every((holder) => holder === 'free'))
  assert.ok((await page.locator('.track i[title$="GET /report"]').count()) > 0)
  await page.getByText('The report ran 60 statements on at most 3 connections.').waitFor()
})

test('a transfer changes the balances shown, and a refused one gives its reason', async (t) => {
  const { page, click } = await openPage(t)
  await page.getByLabel('From').selectOption('travel')
  await page.locator('select[name=to]').selectOption('taxes')
  await page.getByLabel('Promo').fill('NOPE')
  await click('Send a transfer')
  await page.getByText('moved 25.00. Bonus: unknown code.').waitFor()
  await page.locator('#accounts tr', { hasText: 'travel' }).getByText('975.00').waitFor()

  await page.getByLabel('Cents').fill('99999999')
  await click('Send a transfer')
  await page.getByText('Account 5 has insufficient funds.').waitFor()
  await page.getByText('Rolled back: 99999999 cents').waitFor()
})

test('a change made elsewhere shows without a click', async (t) => {
  const { page } = await openPage(t)
  await server.admin(`UPDATE ambient_bank.accounts SET points = 4321 WHERE name = 'rent'`)
  await page.locator('#accounts tr', { hasText: 'rent' }).getByText('4321').waitFor()
})

test('the noisy tenant fills the pool, and a report still gets its share', async (t) => {
  const { bank, page, click, holders, rowOf } = await openPage(t)
  await page.getByLabel('On, as one group').check()
  await until(async () => (await holders()).every((holder) => holder === 'noisy tenant'))
  await click('Run a greedy report')
  await page.getByText('The report ran 60 statements on at most 4 connections.').waitFor()
  assert.equal((await rowOf('noisy tenant')).at(-1), 'running')

  await bank.post('/noise', { mode: 'off' })
  await until(() => page.getByLabel('Off').isChecked())
  await until(async () => (await holders()).every((holder) => holder === 'free'))
})

test('a transfer whose outcome is unknown is paid once when sent again', async (t) => {
  const proxy = await startProxy(t, server.config)
  // With no live query there is no poller, whose COMMIT could meet the fault first.
  const { page, click } = await openPage(t, { DATABASE_URL: proxy.url }, { live: false })
  const [before] = await balances()
  proxy.fault({ action: 'cut', when: 'after', sql: /^COMMIT/ })
  await click('Send a transfer')
  await page.getByText('may or may not have gone through').waitFor()
  await click('Send a transfer')
  await page.getByText('had already moved 25.00').waitFor()
  assert.equal((await balances())[0], before - 2500)
})

test('markup in a memo or an account name is shown as text', async (t) => {
  const { bank, page, click } = await openPage(t)
  await bank.post('/accounts', { name: '<b>bold</b> & co' })
  await page.getByLabel('Memo').fill('<em>hello</em>\u2028&amp;')
  await click('Send a transfer')
  await page.locator('#notices').getByText('<em>hello</em>').waitFor()
  await page.getByRole('link', { name: '<b>bold</b> & co' }).waitFor()
  assert.equal(await page.locator('b, em').count(), 0)
})

test('an open page does not keep the bank from stopping, and says that it has', async (t) => {
  const { bank, page } = await openPage(t)
  assert.equal(await bank.stop(), 0)
  await page.getByText('The bank is not answering').waitFor()
})
