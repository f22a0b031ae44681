import assert from 'node:assert/strict'
import { test } from 'node:test'
import { loadQueries } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { readTypes } from './conforms.js'
import { generate } from './support.js'

const server = await freshDatabase()

/** Each type takes the first of these that is valid for it. */
const LITERALS = [
  ...[
    '1',
    '2024-02-29 12:00:00',
    '(1,2)',
    '<(1,2),3>',
    '((0,0),(1,1))',
    '{1,2,3}',
    'empty',
    '{}',
    '10.0.0.1',
    '0/1',
  ],
  ...['08:00:2b:01:02:03', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '1:1:', '=r/pg_monitor'],
]
/** These have no literals, but a query can give them. */
const EXPRESSIONS = {
  pg_node_tree: '(SELECT ev_action FROM pg_rewrite LIMIT 1)',
  record: 'ROW(1, 2)',
  void: 'pg_sleep(0)',
}
/** These hold the server's statistics and index entries, and SQL cannot make one. */
const INTERNAL = /^(?:pg_(?:ndistinct|dependencies|mcv_list|brin_\w+)|gtsvector)$/

test('the value of every built-in type, and of its array, has the generated type', async (t) => {
  await server.admin(`
    CREATE FUNCTION is_valid(literal text, type text) RETURNS bool LANGUAGE plpgsql AS $$
    BEGIN EXECUTE format('SELECT %L::%s', literal, type); RETURN true; EXCEPTION WHEN OTHERS THEN RETURN false; END $$;
    CREATE TYPE mood AS ENUM ('it''s', 'a "b" \\'); CREATE TYPE pair AS (a int, b text);
    CREATE DOMAIN amount AS int; CREATE DOMAIN amounts AS int[]; CREATE DOMAIN temper AS mood`)
  const types = await server.admin(
    `SELECT typname AS name, typarray <> 0 AS listed, (
       SELECT format('%L::%I', literal, typname) FROM unnest($1::text[]) literal WHERE is_valid(literal, quote_ident(typname)) LIMIT 1) AS value
     FROM pg_type WHERE typinput <> 'array_in'::regproc
       AND (oid < 10000 AND typtype IN ('b', 'r', 'm') OR typname = ANY ($2) OR typnamespace = 'public'::regnamespace)`,
    [[...LITERALS, "it's"], Object.keys(EXPRESSIONS)],
  )
  const files = {}
  for (const [at, { name, listed, value = null }] of types.entries()) {
    const expression = EXPRESSIONS[name] ?? value
    if (INTERNAL.test(name)) continue
    assert.ok(expression, `no sample of ${name}`)
    // An array of a domain over an array is one string, but SQL cannot add a null to it in this way.
    const list = listed ? `, ARRAY[${expression}${name === 'amounts' ? '' : ', NULL'}] AS list` : ''
    files[`t${at}.sql`] = `SELECT ${expression} AS value${list} -- ${name}`
  }
  assert.ok(Object.keys(files).length > 75)

  const { folder, text } = await generate(t, server.url, files)
  const { conforms, columnsOf, spell } = readTypes(text)
  const queries = await loadQueries(server.open(t, {}, { requireSession: false }), folder)
  for (const [name, query] of Object.entries(queries)) {
    const [row] = await query()
    for (const [column, type] of Object.entries(columnsOf(name))) {
      assert.notEqual(row[column], null)
      assert.ok(conforms(row[column], type), `${column} is not ${spell(type)} in ${files[`${name}.sql`]}`)
    }
  }
})
