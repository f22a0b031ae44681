import { sql } from 'pg-ambient'
import { db } from './db.js'

interface Day {
  day: string
  transfers: number
  cents: number
}

/** Asks for every day at once. On a bare pool, that would take every connection from everyone else. */
export function report(days: number): Promise<Day[]> {
  return Promise.all(Array.from({ length: days }, (_, daysAgo) => totalsOf(daysAgo)))
}

/** `pg_sleep` stands in for the work that a real bank's day would take. */
function totalsOf(daysAgo: number): Promise<Day> {
  const day = sql`(current_date - ${daysAgo}::integer)`
  return db.one<Day>(sql`
    SELECT to_char(${day}, 'YYYY-MM-DD') AS day, count(id) AS transfers, coalesce(sum(cents), 0)::bigint AS cents
    FROM pg_sleep(0.1) LEFT JOIN transfers ON made_at >= ${day} AND made_at < ${day} + 1`)
}
