package main

import "testing"

func TestPlainConditionsStandInTheSource(t *testing.T) {
	for file := range plainConditions {
		if _, err := plainSource("../../..", file); err != nil {
			t.Error(err)
		}
	}
}

func TestMQSimResults(t *testing.T) {
	text := []byte(`<?xml version="1.0" encoding="us-ascii"?><MQSim_Results><Host><Host.IO_Flow>
		<Read_Request_Count>10</Read_Request_Count><Device_Response_Time>74</Device_Response_Time></Host.IO_Flow></Host></MQSim_Results>`)
	if latency, err := parseMQSim(text, 10); err != nil || latency != 74 {
		t.Errorf("got %v, %v", latency, err)
	}
	if _, err := parseMQSim(text, 11); err == nil {
		t.Error("another load went unnoticed")
	}
}
