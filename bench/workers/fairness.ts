import pg from 'pg'
import { serve, url } from './serve.js'

const config = { connectionString: url, max: 10 }

async function connect(): Promise<{
  request: <T>(fn: () => Promise<T>) => Promise<T>
  query: (text: string) => Promise<unknown>
}> {
  if (process.argv[2] === 'pg.Pool') {
    const pool = new pg.Pool(config)
    return { request: (fn) => fn(), query: (text) => pool.query(text) }
  }
  const db = (await import('pg-ambient')).createDatabase(config)
  return { request: db.run, query: db.query }
}
const { request, query } = await connect()

/** Five greedy requests, and for as long as they last a light one every 10 ms. */
async function burst(): Promise<{ greedySeconds: number; lightMillis: number[] }> {
  const start = performance.now()
  const greedy = Array.from({ length: 5 }, () =>
    request(() => Promise.all(Array.from({ length: 100 }, () => query('SELECT pg_sleep(0.02)')))),
  )
  const light: Promise<number>[] = []
  const timer = setInterval(() => {
    const arrival = performance.now()
    light.push(request(() => query('SELECT 1')).then(() => performance.now() - arrival))
  }, 10)
  await Promise.all(greedy)
  const greedySeconds = (performance.now() - start) / 1000
  clearInterval(timer)
  return { greedySeconds, lightMillis: await Promise.all(light) }
}

serve({ burst })
