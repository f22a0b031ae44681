// Runs in a process of its own, since Hono's server replaces the global Request and Response.
import { tenantSuite } from '../tenants/suite.js'
import { notesDatabase } from './notes.js'
import { modelSuite } from './suites/model.js'
import { outcomeSuite } from './suites/outcomes.js'
import { scopeSuite } from './suites/scope.js'
import { sessionSuite } from './suites/session.js'
import { transactionalSuite } from './suites/transactional.js'
import { WEB_FRAMEWORKS } from './web-servers.js'

const notes = await notesDatabase()
for (const framework of WEB_FRAMEWORKS) {
  sessionSuite(framework, notes)
  transactionalSuite(framework, notes)
  scopeSuite(framework, notes)
  outcomeSuite(framework, notes)
  modelSuite(framework, notes)
  tenantSuite(framework, notes.server)
}
