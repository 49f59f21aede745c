"""The operator's and the factory's way in: web page, HTTP API and MQTT gateway.

service, preflight, tasks       the process: what it checks first, and what it keeps running
guards -> api/ -> console       an HTTP request: its checks, its route, and all that a route can do
watcher -> console -> live      the status: one poller, one snapshot, and the feed of the open pages
static/                         the page; main.js hands each snapshot to one module for each view
orders, activities              requests in the attestor's queue, and an operator's longer actions
conditions -> alarms            what is worth an alarm, and the list of alarms
journal, sentences              search and export of the attestor's journal, and its wording
cycles, metrics                 counts and times, and the same snapshot for Prometheus
users, logins, files            who may log in, who is asking, and the HMI's own files
hand                            the simulated operator at the conveyor
lab/                            the attack lab
factory/                        the gateway to the factory's broker
"""
