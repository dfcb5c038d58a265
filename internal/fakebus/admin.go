package fakebus

import (
	"errors"
	"html"
	"io"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/Azure/go-amqp"
)

const (
	maxAdminBody    = 1 << 20
	defaultPageSize = 100
)

var (
	errSilent  = errors.New("fakebus: the request gets no answer")
	entityName = regexp.MustCompile(`^[A-Za-z0-9]([A-Za-z0-9._/-]{0,258}[A-Za-z0-9])?$`)
)

// AdminOptions returns new options that connect an admin client in memory.
func (ns *Namespace) AdminOptions() *admin.ClientOptions {
	o := &admin.ClientOptions{}
	o.Transport = adminTransport{ns}
	return o
}

type adminTransport struct{ ns *Namespace }

func (t adminTransport) Do(req *http.Request) (*http.Response, error) {
	ns := t.ns.resolve()
	resp, err := ns.serveAdmin(req)
	if errors.Is(err, errSilent) {
		return nil, ns.pause(req, forever)
	}
	return resp, err
}

// pause runs without the mutex.
func (ns *Namespace) pause(req *http.Request, d time.Duration) error {
	if d <= 0 {
		return req.Context().Err()
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-req.Context().Done():
		return req.Context().Err()
	case <-ns.done:
		return errClosed
	}
}

type adminReply struct {
	status int
	body   string
}

func adminRefusal(f *failure) adminReply { return adminError(f.status(), f.description) }

func adminError(status int, detail string) adminReply {
	return adminReply{status, element("Error", element("Code", status)+element("Detail", html.EscapeString(detail)))}
}

// serveAdmin takes the mutex. An error means that no response is to be sent.
func (ns *Namespace) serveAdmin(req *http.Request) (*http.Response, error) {
	var body []byte
	if req.Body != nil {
		defer req.Body.Close()
		var err error
		if body, err = io.ReadAll(io.LimitReader(req.Body, maxAdminBody)); err != nil {
			return nil, err
		}
	}
	if err := req.Context().Err(); err != nil {
		return nil, err
	}

	ns.lock()
	reply, err := ns.answerAdmin(req, body)
	latency := ns.latency
	ns.unlock()
	if err == nil {
		err = ns.pause(req, latency)
	}
	if err != nil {
		return nil, err
	}
	return &http.Response{
		Request: req, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		StatusCode: reply.status, Status: strconv.Itoa(reply.status) + " " + http.StatusText(reply.status),
		Header: http.Header{"Content-Type": {"application/atom+xml;charset=utf-8"}},
		Body:   io.NopCloser(strings.NewReader(reply.body)), ContentLength: int64(len(reply.body)),
	}, nil
}

// answerAdmin releases the mutex around the test's interceptor.
func (ns *Namespace) answerAdmin(req *http.Request, body []byte) (adminReply, error) {
	path := strings.Trim(req.URL.Path, "/")
	key := keyOf(path)
	switch req.Method {
	case http.MethodGet:
		ns.countsOf(key).AdminGets++
	case http.MethodPut:
		ns.countsOf(key).AdminPuts++
	}

	switch fault := ns.dialFault(); {
	case ns.closed || fault != nil && fault.Refuse:
		return adminReply{}, refusedError()
	case fault != nil:
		return adminReply{}, errSilent
	}
	if fault := ns.attachFault(""); fault != nil {
		return adminRefusal(fault.failure()), nil
	}
	granted, f := ns.verify(req.Header.Get("Authorization"), key)
	if f != nil {
		return adminRefusal(f), nil
	}
	if ns.denyManage || !granted.rights.allow(Manage) {
		return ns.withoutManage(req.Method, key), nil
	}
	if f := ns.charge(ns.countsOf(key), adminCallCost); f != nil {
		return adminRefusal(f), nil
	}
	if status := ns.intercepted(req.Method, path); status != 0 {
		return adminError(status, "The fake broker was told to answer with this status."), nil
	}
	return ns.administer(req, path, body), nil
}

func (ns *Namespace) administer(req *http.Request, path string, body []byte) adminReply {
	key, update := keyOf(path), req.Header.Get("If-Match") != ""
	switch sub, name, isRule := ns.ruleAt(path); {
	case req.Method != http.MethodGet && req.Method != http.MethodPut && req.Method != http.MethodDelete:
		return adminError(http.StatusMethodNotAllowed, "The method is not supported.")
	case sub != nil:
		return sub.serveRule(req.Method, name, req.URL.Query(), body, update)
	case isRule || req.Method == http.MethodDelete && ns.entities[key] == nil:
		return adminRefusal(notFound(path))
	case req.Method == http.MethodGet:
		return adminReply{http.StatusOK, ns.adminGet(key, req.URL.Query())}
	case req.Method == http.MethodPut:
		return ns.adminPut(path, body, update)
	default:
		ns.delete(key)
		return adminReply{status: http.StatusOK}
	}
}

func (ns *Namespace) intercepted(method, path string) int {
	intercept := ns.intercept
	if intercept == nil {
		return 0
	}
	ns.unlock()
	defer ns.lock()
	return intercept(method, path)
}

func (ns *Namespace) adminGet(key string, query url.Values) string {
	topicKey, listing := strings.CutSuffix(key+"/", subscriptionsDir)
	switch {
	case key == "$namespaceinfo":
		return ns.namespaceInfo()
	case key == "$resources/queues":
		return feedPage("Queues", ns.entitiesOf(queueEntity), (*entity).atomEntry, query)
	case key == "$resources/topics":
		return feedPage("Topics", ns.entitiesOf(topicEntity), (*entity).atomEntry, query)
	case ns.entities[key] != nil:
		return ns.entities[key].atomEntry()
	case listing && ns.entities[topicKey] != nil:
		return feedPage("Subscriptions", ns.entities[topicKey].subscriptions, (*entity).atomEntry, query)
	default:
		return noSuchEntity
	}
}

func feedPage[T any](title string, items []T, entry func(T) string, query url.Values) string {
	skip, _ := strconv.Atoi(query.Get("$skip"))
	top, err := strconv.Atoi(query.Get("$top"))
	if err != nil {
		top = defaultPageSize
	}
	var entries []string
	for i := max(skip, 0); i < len(items) && len(entries) < top; i++ {
		entries = append(entries, entry(items[i]))
	}
	return atomFeed(title, entries...)
}

func (ns *Namespace) adminPut(path string, body []byte, update bool) adminReply {
	kind, given, misplaced, f := parseEntry(body)
	if f != nil {
		return adminRefusal(f)
	}
	d := ns.defaults(kind)
	maps.Copy(d, given)
	s, f := ns.parseSettings(d)
	s.misplaced = misplaced
	if f == nil {
		f = ns.checkSettings(kind, s)
	}
	switch {
	case f != nil:
		return adminRefusal(f)
	case update:
		return ns.adminUpdate(kind, path, s)
	default:
		return ns.adminCreate(kind, path, s)
	}
}

func (ns *Namespace) adminCreate(kind entityKind, path string, s settings) adminReply {
	if !entityName.MatchString(path) {
		return adminRefusal(fail(condArgument, "'%s' is not a valid entity name.", path))
	}
	if ns.entities[keyOf(path)] != nil {
		return adminRefusal(alreadyExists(path))
	}
	if kind != subscriptionEntity {
		return adminReply{http.StatusCreated, ns.create(kind, path, s).atomEntry()}
	}
	topicKey, _, found := strings.Cut(keyOf(path), subscriptionsDir)
	topic := ns.entities[topicKey]
	if !found || topic == nil || topic.kind != topicEntity {
		return adminRefusal(notFound(topicKey))
	}
	return adminReply{http.StatusCreated, topic.subscribe(path[len(topicKey)+len(subscriptionsDir):], s).atomEntry()}
}

func (ns *Namespace) adminUpdate(kind entityKind, path string, s settings) adminReply {
	e := ns.entities[keyOf(path)]
	if e == nil {
		return adminRefusal(notFound(path))
	}
	if kind != e.kind || s.requiresSession != e.requiresSession ||
		s.partitioned != e.partitioned || s.duplicateDetection != e.duplicateDetection {
		return adminRefusal(fail(amqp.ErrCondNotAllowed,
			"An entity's kind, sessions, partitioning and duplicate detection cannot be changed."))
	}
	if s.description["MaxSizeInMegabytes"] == e.description["MaxSizeInMegabytes"] {
		s.maxSize = e.maxSize // QueueOptions can set it more finely than it reads back
	}
	e.configure(s)
	return adminReply{http.StatusOK, e.atomEntry()}
}
