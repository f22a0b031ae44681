// A server for Bun or Deno, which prints its port. Each path is a note to store, and says how to answer.
/* global Bun, Deno */
import { createDatabase } from 'pg-ambient'
import { session, transactional } from 'pg-ambient/fetch'

const db = createDatabase({ connectionString: process.env.SERVER_DATABASE_URL })
const write = (text) => db.query('INSERT INTO notes VALUES ($1)', [text])
let resume

async function* parts(last) {
  const resumed = new Promise((resolve) => (resume = resolve))
  yield 'first '
  await resumed
  await write(last)
  yield 'last'
}

function streamOf(chunks) {
  async function pull(controller) {
    const { done, value } = await chunks.next()
    if (done) controller.close()
    else controller.enqueue(new TextEncoder().encode(value))
  }
  return new ReadableStream({ pull }, { highWaterMark: 0 })
}

const route = transactional(db, async (request) => {
  const { pathname } = new URL(request.url)
  await write(pathname)
  if (pathname === '/sleep') await db.query('SELECT pg_sleep(60)')
  const second = pathname.includes('doomed') ? pathname : 'second'
  if (pathname.includes('stream')) return new Response(streamOf(parts(second)))
  await write(second)
  return new Response('made', { status: 201 })
})

const handler = session(db, (request) => {
  if (!request.url.endsWith('/resume')) return route(request)
  resume()
  return new Response()
})

const address = { hostname: '127.0.0.1', port: 0 }
if ('Bun' in globalThis) console.log(String(Bun.serve({ ...address, idleTimeout: 0, fetch: handler }).port))
else Deno.serve({ ...address, onListen: ({ port }) => console.log(String(port)) }, handler)
