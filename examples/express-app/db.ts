import pg from 'pg'
import { createDatabase } from 'pg-ambient'
import { config } from './config.js'

// All the money in this bank fits a JavaScript number many times over.
const types = new pg.TypeOverrides()
types.setTypeParser(pg.types.builtins.INT8, Number)

export const db = createDatabase(
  {
    connectionString: config.databaseUrl,
    application_name: 'ambient-bank',
    max: config.poolSize,
    connectionTimeoutMillis: 10_000,
    types,
  },
  { maxConcurrency: config.maxConcurrency },
)
