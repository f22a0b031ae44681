// Redraws docs/example.png: node --import tsx test/browser/screenshot.ts
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { startPostgres } from '../../dev/postgres.js'
import { startExample } from '../example/spawn.js'
import { launchChromium } from './chromium.js'

const postgres = await startPostgres()
const browser = await launchChromium()
const bank = await startExample({ after() {} }, { DATABASE_URL: postgres.url })
try {
  const page = await browser.newPage({ viewport: { width: 1200, height: 700 }, deviceScaleFactor: 1.5 })
  await page.goto(bank.url)
  await page.getByText('A pool of').waitFor()

  // The noisy tenant fills the pool, and a report and transfers get through. The pauses only space out the picture.
  await page.getByLabel('On, as one group').check()
  await sleep(1500)
  const reports = []
  const transfers = [
    { from: 3, to: 1, cents: 42_000, memo: 'salary', promo: 'WELCOME' },
    { from: 1, to: 4, cents: 61_500, memo: 'flat' },
    { from: 5, to: 6, cents: 250_000 },
    { from: 1, to: 2, cents: 2500, memo: 'rainy day' },
    { from: 2, to: 5, cents: 8000, memo: 'train' },
  ]
  for (const [index, transfer] of transfers.entries()) {
    await sleep(420)
    if (index === 1) reports.push(bank.get('/report?days=120'))
    await bank.post('/transfers', transfer)
  }
  await page.evaluate(() => document.querySelector('form')!.requestSubmit())
  await page.getByText('moved 25.00').waitFor()
  await sleep(150)
  await page.screenshot({
    path: fileURLToPath(new URL('../../docs/example.png', import.meta.url)),
    fullPage: true,
  })
  await Promise.all(reports)
} finally {
  await browser.close()
  await bank.stop()
  await postgres.stop()
}
