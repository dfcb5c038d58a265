// The queues that pairedns needs on the secondary namespace, as "pairedns provision" makes them, and the
// least built-in roles with which each kind of process works. Deploy it to the secondary's resource group.

@description('The name that the backlog queues start with: FactoryOptions.Name, or else the first label of the primary\'s host, in lower case.')
@minLength(1)
param primaryName string

@description('The secondary namespace, which must exist.')
param secondaryName string

@description('The secondary\'s tier.')
@allowed(['Basic', 'Standard', 'Premium'])
param secondarySku string

@description('The secondary\'s premiumMessagingPartitions.')
param secondaryPartitions int = 1

@description('The largest BacklogQueueCount of any process.')
@minValue(1)
@maxValue(1000)
param backlogQueueCount int = 10

@description('The principal IDs of services that send. They get Send on the secondary.')
param senders string[] = []

@description('The same for services that set OrderedEntities. They get Send and Listen on the secondary.')
param orderedSenders string[] = []

@description('The same for services that run the syphon, whether or not they also send. They get Send and Listen on the secondary, and Send on the primary.')
param syphons string[] = []

@description('The primary namespace\'s resource ID, for the syphons\' role. Without it they get no role on the primary.')
param primaryId string = ''

@description('The same for services that read standbys. They get Listen on those standbys, and no right to the backlog.')
param receivers string[] = []

@description('The standby queues that receivers read, which must exist.')
param standbyQueues string[] = []

@description('The standby topics that receivers read, which must exist.')
param standbyTopics string[] = []

// Azure Resource Manager spells "/" in a name as "~".
func resourceName(path string) string => replace(path, '/', '~')

// A partitioned Premium namespace takes only partitioned queues.
func partitioned(sku string, partitions int) bool => sku == 'Premium' && partitions > 1

func backlogSettings(sku string, partitions int) object =>
  union(
    {
      deadLetteringOnMessageExpiration: true
      enableBatchedOperations: true
      enablePartitioning: partitioned(sku, partitions)
      lockDuration: 'PT1M'
      maxDeliveryCount: 2147483647
      maxSizeInMegabytes: 5120
    },
    // Basic refuses unlimited times, and dead-letters a message that has been parked for 14 days.
    sku == 'Basic'
      ? { defaultMessageTimeToLive: 'P14D' }
      : { defaultMessageTimeToLive: 'P10675199DT2H48M5.4775807S', autoDeleteOnIdle: 'P10675199DT2H48M5.4775807S' },
    sku == 'Premium' ? { maxMessageSizeInKilobytes: 102400 } : {}
  )

// The syphon that locks the lease queue's session does the work.
func leaseSettings(sku string, partitions int) object => {
  enablePartitioning: partitioned(sku, partitions)
  lockDuration: 'PT1M'
  maxSizeInMegabytes: 1024
  requiresSession: true
}

@export()
@description('Every queue to make. Basic has no sessions, and so no lease queue.')
func queuesOf(primary string, count int, sku string, partitions int) array =>
  concat(
    map(range(0, count), i => {
      name: resourceName('${primary}/x-servicebus-transfer/${i}')
      properties: backlogSettings(sku, partitions)
    }),
    sku == 'Basic' ? [] : [{ name: resourceName('${primary}/x-pairedns-lease'), properties: leaseSettings(sku, partitions) }]
  )

func readersOf(standbys string[], principals string[]) array =>
  flatten(map(standbys, standby => map(principals, principal => { standby: resourceName(standby), principal: principal })))

resource secondary 'Microsoft.ServiceBus/namespaces@2021-11-01' existing = {
  name: secondaryName
}

resource queues 'Microsoft.ServiceBus/namespaces/queues@2021-11-01' = [
  for queue in queuesOf(primaryName, backlogQueueCount, secondarySku, secondaryPartitions): {
    parent: secondary
    name: queue.name
    properties: queue.properties
  }
]

var dataSender = '69a216fc-b8fb-44d8-bc22-1f3c2cd27a39' // Azure Service Bus Data Sender
var dataReceiver = '4f6d3b9b-027b-4f4c-9142-0e5a2a2247e0' // Azure Service Bus Data Receiver

module sendToSecondary 'role.bicep' = {
  name: 'pairedns-send-${uniqueString(secondary.id, primaryName)}'
  params: { namespaceName: secondaryName, role: dataSender, principals: union(senders, orderedSenders, syphons) }
}

module listenToSecondary 'role.bicep' = {
  name: 'pairedns-listen-${uniqueString(secondary.id, primaryName)}'
  params: { namespaceName: secondaryName, role: dataReceiver, principals: union(orderedSenders, syphons) }
}

// The parts of /subscriptions/2/resourceGroups/4/providers/Microsoft.ServiceBus/namespaces/8. Resource Manager
// works out a module's scope even if its condition is false, so there must always be an ID.
var primaryParts = split(empty(primaryId) ? secondary.id : primaryId, '/')

module sendToPrimary 'role.bicep' = if (!empty(primaryId)) {
  name: 'pairedns-syphon-${uniqueString(secondary.id, primaryName)}'
  scope: resourceGroup(primaryParts[2], primaryParts[4])
  params: { namespaceName: primaryParts[8], role: dataSender, principals: syphons }
}

var queueReaders = readersOf(standbyQueues, receivers)
var topicReaders = readersOf(standbyTopics, receivers)

resource standbyQueue 'Microsoft.ServiceBus/namespaces/queues@2021-11-01' existing = [
  for reader in queueReaders: { parent: secondary, name: reader.standby }
]

resource standbyTopic 'Microsoft.ServiceBus/namespaces/topics@2021-11-01' existing = [
  for reader in topicReaders: { parent: secondary, name: reader.standby }
]

resource listenToQueue 'Microsoft.Authorization/roleAssignments@2022-04-01' = [
  for (reader, i) in queueReaders: {
    scope: standbyQueue[i]
    name: guid(standbyQueue[i].id, reader.principal, dataReceiver)
    properties: {
      principalId: reader.principal
      roleDefinitionId: subscriptionResourceId('Microsoft.Authorization/roleDefinitions', dataReceiver)
    }
  }
]

resource listenToTopic 'Microsoft.Authorization/roleAssignments@2022-04-01' = [
  for (reader, i) in topicReaders: {
    scope: standbyTopic[i]
    name: guid(standbyTopic[i].id, reader.principal, dataReceiver)
    properties: {
      principalId: reader.principal
      roleDefinitionId: subscriptionResourceId('Microsoft.Authorization/roleDefinitions', dataReceiver)
    }
  }
]
