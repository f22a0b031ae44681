// npm start: serves the example, on a throwaway PostgreSQL unless DATABASE_URL names one.
import { namesDatabase } from '../dev/environment.js'
import { startPostgres, type Postgres } from '../dev/postgres.js'

let postgres: Postgres | undefined
if (!process.env.DATABASE_URL) {
  console.log(
    'DATABASE_URL is not set: starting a temporary PostgreSQL, whose data goes when the bank stops.',
  )
  postgres = await startPostgres()
  // PGSSLMODE and its like were meant for another server.
  for (const name of Object.keys(process.env).filter(namesDatabase)) delete process.env[name]
  process.env.DATABASE_URL = postgres.url
}

try {
  await import('./express-app/server.js')
} finally {
  await postgres?.stop()
}
