import { notesDatabase } from './notes.js'
import { FRAMEWORKS } from './servers.js'
import { modelSuite } from './suites/model.js'

const notes = await notesDatabase()
for (const framework of FRAMEWORKS) modelSuite(framework, notes)
