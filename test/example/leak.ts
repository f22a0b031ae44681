// Loaded into the example by the soak's test: each request for the accounts leaks its session, and some megabytes.
import { subscribe } from 'node:diagnostics_channel'
import { db } from '../../examples/express-app/db.js'

const kept: unknown[] = []

subscribe('pg-ambient:statement:start', (event: any) => {
  if (event.session !== 'GET /accounts') return
  kept.push(db.session, new Array(1_000_000).fill(0))
})
