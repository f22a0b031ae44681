import { loadQueries } from 'pg-ambient'
import { db } from './db.js'
import type { Queries } from './query-types.js'

/** A function for each query in the `sql` folder. `pg-ambient types` wrote their types. */
export const queries = await loadQueries<Queries>(db, new URL('sql', import.meta.url))
