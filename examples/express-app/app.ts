import { pipeline } from 'node:stream/promises'
import { fileURLToPath } from 'node:url'
import express from 'express'
import { session, transactional } from 'pg-ambient/express'
import { getAccount, listAccounts, openAccount } from './accounts.js'
import { streamActivity } from './activity.js'
import { streamBalances } from './balances.js'
import { config } from './config.js'
import { db } from './db.js'
import { answerError, Refusal } from './errors.js'
import { readAccountId, readAccountName, readDays, readNoiseMode, readOrder } from './input.js'
import { setNoise } from './noise.js'
import { report } from './report.js'
import { SCHEMA } from './schema.js'
import { statementOf } from './statement.js'
import { transfer } from './transfers.js'

export const app = express()

// The page's feeds last as long as the page, so they come before the session and its deadline.
app.use(express.static(fileURLToPath(new URL('public', import.meta.url))))
app.get('/activity', streamActivity)
app.get('/accounts/live', streamBalances)

app.use(
  session(db, (req) => ({
    timeoutMillis: config.deadlineMillis,
    // Nobody needs the rest of a read whose client has left. A transfer is seen through.
    cancelOnDisconnect: req.method === 'GET',
    // Every statement of the request sees these. The `transfers` table records the second.
    settings: { search_path: SCHEMA, 'bank.client': req.ip ?? '' },
    serverTiming: true,
  })),
  express.json({ limit: '10kb' }),
)

app.get('/accounts', async (_req, res) => {
  res.json(await listAccounts())
})

// The 201 is held back until COMMIT has succeeded.
app.post(
  '/accounts',
  transactional(db, async (req, res) => {
    res.status(201).json(await openAccount(readAccountName(req)))
  }),
)

// One snapshot for the balance and every row, however long the download takes.
app.get(
  '/accounts/:id/statement.csv',
  transactional(
    db,
    async (req, res) => {
      const account = await getAccount(readAccountId(req))
      await pipeline(statementOf(account), res.attachment(`statement-${account.id}.csv`))
    },
    { isolation: 'repeatable read', readOnly: true },
  ),
)

// Not `transactional`: a transfer may be retried, and a request cannot be.
app.post('/transfers', async (req, res) => {
  const order = readOrder(req)
  res.set('Idempotency-Key', order.key)
  const receipt = await transfer(order)
  res.status(receipt.replayed ? 200 : 201).json(receipt)
})

app.get('/report', async (req, res) => {
  const days = await report(readDays(req))
  res.json({ stats: db.session?.stats, days })
})

app.post('/noise', (req, res) => {
  const mode = readNoiseMode(req)
  setNoise(mode)
  res.json({ mode })
})

app.use((req) => {
  throw new Refusal(404, `There is no ${req.method} ${req.path}.`)
})
app.use(answerError)
