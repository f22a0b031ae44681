import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { app } from './app.js'
import { config, quit } from './config.js'
import { db } from './db.js'
import { describe } from './errors.js'
import { setNoise } from './noise.js'
import { setUp } from './schema.js'

await setUp().catch((error) => quit(`Cannot use the database that DATABASE_URL names: ${describe(error)}`))

const server = createServer(app).listen(config.port, '127.0.0.1')
await once(server, 'listening').catch((error: NodeJS.ErrnoException) => {
  const cause = error.code === 'EADDRINUSE' ? 'it is in use' : error.message
  quit(`Cannot listen on port ${config.port}: ${cause}. Set PORT to another, or to 0 for any free one.`)
})

// The handlers stay on: under npm, one Ctrl-C arrives twice.
const stopRequested = new Promise((resolve) => process.on('SIGINT', resolve).on('SIGTERM', resolve))

const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`
console.log(`The bank is open at ${url}

Open that in a browser to watch the pool, or try:
  curl ${url}/accounts
  curl ${url}/transfers -H 'Content-Type: application/json' -d '{"from":1,"to":2,"cents":2500,"promo":"WELCOME"}'
  curl -N ${url}/accounts/live
  curl -i ${url}/report
  curl ${url}/accounts/1/statement.csv

Ctrl-C stops it.`)

await stopRequested
console.log('Closing: running requests may finish.')
server.close()
setNoise('off')
await db.end({ timeoutMillis: 10_000 })
// What is still connected is an open home page, or a client that has a moment left to read its answer.
server.closeIdleConnections()
setTimeout(() => server.closeAllConnections(), 1000).unref()
