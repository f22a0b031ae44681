import { FRAMEWORKS } from '../middleware/servers.js'
import { freshDatabase } from '../support/database.js'
import { tenantSuite } from './suite.js'

const server = await freshDatabase()
for (const framework of FRAMEWORKS) tenantSuite(framework, server)
