// The other files here are the recipes of docs/orms.md and docs/jobs.md, word for word. This is what they import.
import { after } from 'node:test'
import { cleanup } from '../../support/cleanup.js'
import { freshDatabase } from '../../support/database.js'

// Registered first, so that it runs while the database still exists.
let tearDown: () => unknown
after(() => tearDown())
const file = { after: (fn: () => unknown) => void (tearDown = fn) }

export const server = await freshDatabase()
const role = `${server.name}_user`

await server.admin(`
  CREATE ROLE ${role};
  CREATE TABLE notes (
    id int PRIMARY KEY,
    tenant text NOT NULL DEFAULT coalesce(current_setting('app.tenant', true), ''),
    hits int NOT NULL DEFAULT 0
  );
  ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
  CREATE POLICY own_rows ON notes USING (tenant = current_setting('app.tenant'));
  GRANT ALL ON notes TO ${role}`)
cleanup(file, () => server.admin(`DROP OWNED BY ${role}; DROP ROLE ${role}`))

/** What `onError` was given. */
export const reported: unknown[] = []
export const db = server.open(file, { max: 5 }, { onError: (error) => void reported.push(error) })

/** Session options under which row-level security shows only this tenant's notes. */
export const tenant = (name: string) => ({ name, settings: { role, 'app.tenant': name } })

/** The ids of the committed notes. */
export const stored = async () => (await server.admin('SELECT id FROM notes ORDER BY id')).map(({ id }) => id)
