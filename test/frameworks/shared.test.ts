import { tenantSuite } from '../tenants/suite.js'
import { notesDatabase } from '../middleware/notes.js'
import { sessionSuite } from '../middleware/suites/session.js'
import { transactionalSuite } from '../middleware/suites/transactional.js'
import { NEST_FRAMEWORKS } from './nest-servers.js'

const notes = await notesDatabase()
for (const framework of NEST_FRAMEWORKS) {
  sessionSuite(framework, notes)
  transactionalSuite(framework, notes)
  tenantSuite(framework, notes.server)
}
