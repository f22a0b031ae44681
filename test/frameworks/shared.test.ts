import { tenantSuite } from '../tenants/suite.js'
import { notesDatabase } from '../middleware/notes.js'
import { modelSuite } from '../middleware/suites/model.js'
import { outcomeSuite } from '../middleware/suites/outcomes.js'
import { scopeSuite } from '../middleware/suites/scope.js'
import { sessionSuite } from '../middleware/suites/session.js'
import { transactionalSuite } from '../middleware/suites/transactional.js'
import { NEST_FRAMEWORKS } from './nest-servers.js'

const notes = await notesDatabase()
for (const framework of NEST_FRAMEWORKS) {
  sessionSuite(framework, notes)
  transactionalSuite(framework, notes)
  scopeSuite(framework, notes)
  outcomeSuite(framework, notes)
  modelSuite(framework, notes)
  tenantSuite(framework, notes.server)
}
