import { notesDatabase } from './notes.js'
import { FRAMEWORKS } from './servers.js'
import { transactionalSuite } from './suites/transactional.js'

const notes = await notesDatabase()
for (const framework of FRAMEWORKS) transactionalSuite(framework, notes)
